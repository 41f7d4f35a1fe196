import { stat } from "node:fs/promises";

/** Undefined for a path that is missing or cannot be reached. */
export const statOrNothing = (file: string) => stat(file).catch(() => undefined);
