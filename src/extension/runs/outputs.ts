import { existsSync } from "node:fs";
import { readdir } from "node:fs/promises";
import path from "node:path";
import { PARTIAL_SUFFIX } from "../../jobs/run-record";
import { modelAt } from "../workspace/model-files";
import { unusedPath } from "../workspace/paths";
import type { Run } from "./run";

/** The wanted path, numbered if a model, an unfinished run or a queued job already has it. */
export function freeOutput(wanted: string, jobs: readonly { output?: string }[]): string {
  const extension = /\.(gguf|onnx)$/i.exec(wanted)?.[0] ?? "";
  const taken = (out: string) =>
    existsSync(out) || existsSync(out + PARTIAL_SUFFIX) || jobs.some(({ output }) => output === out);
  return unusedPath(wanted.slice(0, wanted.length - extension.length), extension, taken);
}

/** What deleting a run removes. A record that was copied somewhere does not take that folder with it. */
export async function filesOf({ path: record, output }: Run): Promise<string[]> {
  if ((await modelAt(output)) !== output) return [record];
  if (output === path.dirname(record)) return [output];
  const name = path.basename(output);
  const isCompanion = (other: string) =>
    other === `${name}.data` || (other.startsWith(`${name}.sparselens-`) && !other.endsWith(PARTIAL_SUFFIX));
  const companions = (await readdir(path.dirname(output))).filter(isCompanion);
  return [output, ...companions.map((other) => path.join(path.dirname(output), other))];
}
