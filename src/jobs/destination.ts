import { mkdir, readdir, realpath, rename, rm } from "node:fs/promises";
import path from "node:path";
import { statOrNothing } from "../core/files";
import { UserError } from "../core/errors";
import type { Format, Model, Precision } from "../models/model";
import { COMPANION_NAMES } from "../models/onnx/companions";
import type { OutputOptions } from "./requests";
import { companionOf, FACTORS_NAME, RECORD_NAME } from "./run-record";

/** Where and how a model is to be written, checked before any work. */
export interface Destination {
  readonly path: string;
  readonly format: Format;
  readonly precision?: Precision;
  readonly force?: boolean;
}

/** The format that is asked for, or else the one that the name implies: with no suffix, a folder. */
export function destinationOf(
  model: Model,
  { out, format: asked, precision, force }: OutputOptions,
): Destination {
  const named = (["onnx", "gguf"] as const).find((suffix) => out.toLowerCase().endsWith(`.${suffix}`));
  const format = asked ?? named ?? (model.outputFormats.includes("hf") ? "hf" : model.format);
  if (!model.outputFormats.includes(format)) {
    throw new UserError({
      problem: `This ${model.family} model cannot be written as ${format}.`,
      fix: `Choose ${model.outputFormats.join(" or ")} as the format.`,
    });
  }
  if (format !== (named ?? "hf")) {
    throw new UserError({
      problem: `The output format is ${format}, but ${out} ${named ? `ends in .${named}` : `does not end in .${format}`}.`,
      fix:
        format === "hf"
          ? "Name a folder as the output."
          : `Name a file that ends in .${format}, or ask for another format (--format).`,
    });
  }
  if (precision === "q8_0" && format !== "gguf") {
    throw new UserError({
      problem: `Only GGUF files hold q8_0.`,
      fix: "Choose float32, float16 or bfloat16.",
    });
  }
  return { path: path.resolve(out), format, precision, force };
}

/** Refuses to touch the input, and to replace anything without being told to. */
export async function requireWritable(
  model: Model,
  { path: out, format, force }: Destination,
): Promise<void> {
  const existing = await statOrNothing(out);
  if (!existing) return;
  const real = await realpath(out);
  const inputs = await Promise.all([model.path, ...model.files].map((file) => realpath(file)));
  if (inputs.some((input) => input === real || input.startsWith(real + path.sep))) {
    throw new UserError({
      problem: `The output ${out} is, or holds, the input model.`,
      fix: "Choose another path: SparseLens never changes its input.",
    });
  }
  const entries = existing.isDirectory() ? await readdir(out) : undefined;
  if (format === "hf" && entries?.length === 0) return;
  const replaceable = format === "hf" ? entries?.includes("config.json") : !entries;
  if (replaceable && force) return;
  throw new UserError({
    problem: `The output ${out} already exists${replaceable ? "" : `, and is not a model ${format === "hf" ? "folder" : "file"}`}.`,
    fix: `Choose another path${replaceable ? ", or pass --force to replace it" : ""}.`,
  });
}

/** The path at which to write the output inside a staging folder, which starts empty. */
export async function stage(folder: string, destination: Destination): Promise<string> {
  await rm(folder, { recursive: true, force: true });
  await mkdir(folder, { recursive: true });
  return path.join(folder, path.basename(destination.path));
}

/** Files beside an output file that would describe the model that was there before. */
const COMPANIONS = [RECORD_NAME, FACTORS_NAME, ...COMPANION_NAMES];

/** Moves a finished output into place. It appears by one rename, so it is there whole or not at all. */
export async function publish(model: Model, staged: string, destination: Destination): Promise<void> {
  await requireWritable(model, destination);
  if (destination.format === "hf") return publishFolder(staged, destination.path);
  for (const name of COMPANIONS)
    await rm(companionOf(destination.path, destination.format, name), { force: true });
  // Data files go before the file that refers to them, and the record, which announces the run, goes last.
  const rank = (name: string) => (name.endsWith(RECORD_NAME) ? 2 : Number(name === path.basename(staged)));
  for (const name of (await readdir(path.dirname(staged))).sort((a, b) => rank(a) - rank(b))) {
    await rename(path.join(path.dirname(staged), name), path.join(path.dirname(destination.path), name));
  }
}

/** Files that would make a stock loader or tokenizer read the model that was there before. */
const MODEL_FILE =
  /\.(safetensors|bin|index\.json|jinja|model)$|^sparselens-|^(generation_|preprocessor_|tokenizer|special_tokens|added_tokens|vocab\.|merges\.)/;

/** Replaces the model in a folder, keeping whatever else the user has put there. */
async function publishFolder(staged: string, out: string): Promise<void> {
  if (!(await statOrNothing(out))) return rename(staged, out);
  const replaced = `${out}.sparselens-replaced`;
  const fresh = new Set(await readdir(staged));
  await rename(out, replaced);
  await rename(staged, out);
  for (const name of await readdir(replaced)) {
    if (!fresh.has(name) && !MODEL_FILE.test(name))
      await rename(path.join(replaced, name), path.join(out, name));
  }
  await rm(replaced, { recursive: true });
}
