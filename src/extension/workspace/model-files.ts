import { readFile } from "node:fs/promises";
import path from "node:path";
import { statOrNothing } from "../../core/files";
import { MODEL_SUFFIX } from "../../models/suffixes";

const MAX_CONFIG_BYTES = 4e6;

/** Whether a `config.json` describes a model. It looks for the key, so it holds for half-typed JSON too. */
export const isModelConfig = (text: string): boolean => /"model_type"\s*:/.test(text);

/** The model that a file or folder is or belongs to: its folder, or its one file. */
export async function modelAt(file: string): Promise<string | undefined> {
  const found = await statOrNothing(file);
  if (found?.isFile() && MODEL_SUFFIX.test(file)) return file;
  const partOfFolder = path.basename(file) === "config.json" || file.endsWith(".safetensors");
  if (!found?.isDirectory() && !partOfFolder) return undefined;
  const folder = found?.isDirectory() ? file : path.dirname(file);
  const config = path.join(folder, "config.json");
  const stats = await statOrNothing(config);
  if (!stats?.isFile() || stats.size > MAX_CONFIG_BYTES) return undefined;
  return isModelConfig(await readFile(config, "utf8").catch(() => "")) ? folder : undefined;
}

/** The file that stands for a model in the editor. */
export const mainFileOf = (model: string): string =>
  MODEL_SUFFIX.test(model) ? model : path.join(model, "config.json");

/** A short name. A Hugging Face cache keeps the name two folders above the files. */
export function modelName(model: string): string {
  const cached = /models--[^\\/]+?--([^\\/]+)[\\/]snapshots[\\/][^\\/]+$/.exec(model)?.[1];
  return cached ?? path.basename(model).replace(MODEL_SUFFIX, "");
}
