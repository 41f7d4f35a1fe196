import { createHash } from "node:crypto";
import { readdir } from "node:fs/promises";
import path from "node:path";
import { statOrNothing } from "../../core/files";

/** Each file's size and time of change, by path: enough to tell that it changed, without reading it. */
export type Stamps = Record<string, string>;

const MODEL_FILE = /^(config\.json|tokenizer.*|.*\.safetensors(\.index\.json)?)$/;

export const digestOf = (value: unknown): string =>
  createHash("sha256").update(JSON.stringify(value)).digest("hex").slice(0, 32);

async function stamp(files: readonly string[]): Promise<Stamps> {
  const stamps = files.toSorted().map(async (file) => {
    const stats = await statOrNothing(file);
    return [file, stats ? `${stats.size}:${stats.mtimeMs}` : "missing"] as const;
  });
  return Object.fromEntries(await Promise.all(stamps));
}

/** Undefined for a file. */
const namesIn = (folder: string) => readdir(folder).catch(() => undefined);

/** A folder's config, weights and tokenizer, or a single file with its external data. */
export async function stampModel(model: string): Promise<Stamps> {
  const names = (await namesIn(model))?.filter((name) => MODEL_FILE.test(name));
  return stamp(names?.map((name) => path.join(model, name)) ?? [model, `${model}.data`, `${model}_data`]);
}

/** A folder of samples is stamped by its entries. */
export async function stampData(files: readonly string[]): Promise<Stamps> {
  const entries = files.map(
    async (file) => (await namesIn(file))?.map((name) => path.join(file, name)) ?? file,
  );
  return stamp((await Promise.all(entries)).flat());
}

/** The files that were changed, added or removed. */
export const changedBetween = (before: Stamps, after: Stamps): string[] =>
  Object.keys({ ...before, ...after }).filter((file) => before[file] !== after[file]);
