import type { JobReporter } from "./context";

type Job = (request: never, reporter: JobReporter) => Promise<unknown>;

/** Everything that the worker can be asked to do. */
export const JOBS = {} satisfies Record<string, Job>;
