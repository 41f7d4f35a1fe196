import { existsSync } from "node:fs";
import { copyFile, constants } from "node:fs/promises";
import path from "node:path";
import type { Tokenizer } from "../../data/dataset";
import { createTokenizer, loadTokenizer } from "../../data/tokenizer";
import { type JsonObject, readJsonObject } from "../../formats/json";

// An output is one file, in a folder that may hold other models. So the files that were beside the input
// go with it under names of its own, such as `pruned.onnx.tokenizer.json`.

export const COMPANION_NAMES = [
  "config.json",
  "generation_config.json",
  "preprocessor_config.json",
  "tokenizer.json",
  "tokenizer_config.json",
] as const;
type Name = (typeof COMPANION_NAMES)[number];

export const findCompanion = (model: string, name: Name): string | undefined =>
  [`${model}.${name}`, path.join(path.dirname(model), name)].find((file) => existsSync(file));

/** Empty if there is no such file. */
export async function readCompanion(model: string, name: Name): Promise<JsonObject> {
  const file = findCompanion(model, name);
  return file ? readJsonObject(file) : {};
}

export async function copyCompanions(model: string, target: string): Promise<void> {
  for (const name of COMPANION_NAMES) {
    const file = findCompanion(model, name);
    if (file) await copyFile(file, `${target}.${name}`, constants.COPYFILE_EXCL);
  }
}

export async function tokenizerOf(model: string): Promise<Tokenizer> {
  const file = `${model}.tokenizer.json`;
  if (!existsSync(file)) return loadTokenizer(path.dirname(model));
  return createTokenizer(
    { definition: await readJsonObject(file), settings: await readCompanion(model, "tokenizer_config.json") },
    file,
  );
}
