import { analyze } from "./analyze";
import { CONFIG_JOBS } from "./config";
import type { JobReporter } from "./context";
import { doctor, setUpCuda } from "./doctor";
import { evaluate } from "./evaluate";
import { exportModel } from "./export";
import { front } from "./front";
import { inspect } from "./inspect";
import { listMethods } from "./methods";
import { prune } from "./prune";
import { RECIPE_JOBS } from "./recipes";
import { SLURM_JOBS } from "./slurm";
import { VIEW_JOBS } from "./views";

type Job = (request: never, reporter: JobReporter) => Promise<unknown>;

/** Everything that the worker can be asked to do. */
export const JOBS = {
  inspect,
  analyze,
  prune,
  evaluate,
  export: exportModel,
  methods: listMethods,
  front,
  doctor,
  setUpCuda,
  ...RECIPE_JOBS,
  ...SLURM_JOBS,
  ...CONFIG_JOBS,
  ...VIEW_JOBS,
} satisfies Record<string, Job>;
