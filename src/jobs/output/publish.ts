import { mkdir, readdir, rename, rm, writeFile } from "node:fs/promises";
import path from "node:path";
import { statOrNothing } from "../../core/files";
import { COMPANION_NAMES } from "../../models/onnx/companions";
import { CHOSEN_RECIPE_NAME, companionOf, FACTORS_NAME, PARTIAL_SUFFIX, RECORD_NAME } from "../run-record";

// Moving a finished output into place, so that a kill between any two steps loses nothing.

/** Where an output folder waits while a new one takes its name. */
const asideOf = (out: string) => `${out}.sparselens-replaced`;
/** A finished run's workspace, on its way out. It goes by one rename, so that none is ever half there. */
export const discardedOf = (out: string): string => `${out + PARTIAL_SUFFIX}-discarded`;
const markerOf = (out: string) => path.join(out + PARTIAL_SUFFIX, "publishing");

/** Whether whatever is at `out` was put there, or was about to be replaced, by a run that was then killed. */
export const wasBeingPublished = async (out: string): Promise<boolean> =>
  (await statOrNothing(markerOf(out))) !== undefined;

/** The path at which to write the output inside a staging folder, which starts empty. */
export async function stage(folder: string, destination: { path: string }): Promise<string> {
  await rm(folder, { recursive: true, force: true });
  await mkdir(folder, { recursive: true });
  return path.join(folder, path.basename(destination.path));
}

export async function moveIntoPlace(staged: string, out: string, isFolder: boolean): Promise<void> {
  if (staged.startsWith(out + PARTIAL_SUFFIX + path.sep)) await writeFile(markerOf(out), "");
  await (isFolder ? moveFolder(staged, out) : moveFiles(staged, out));
}

async function moveFiles(staged: string, out: string): Promise<void> {
  const [folder, main] = [path.dirname(staged), path.basename(staged)];
  const names = await readdir(folder);
  const stale = [RECORD_NAME, FACTORS_NAME, CHOSEN_RECIPE_NAME, ...COMPANION_NAMES];
  if (out.endsWith(".onnx") && (await statOrNothing(out))) stale.push("data");
  // The old model must never be seen with the new one's data, nor the new one with the old one's companions.
  if (names.some((name) => name !== main && !name.endsWith(RECORD_NAME))) await rm(out, { force: true });
  for (const name of stale) await rm(companionOf(out, "onnx", name), { force: true });
  // Data files go before the file that refers to them, and the record, which announces the run, goes last.
  const rank = (name: string) => (name.endsWith(RECORD_NAME) ? 2 : Number(name === main));
  for (const name of names.sort((a, b) => rank(a) - rank(b)))
    await rename(path.join(folder, name), path.join(path.dirname(out), name));
}

async function moveFolder(staged: string, out: string): Promise<void> {
  if (await statOrNothing(out)) await rename(out, asideOf(out));
  await rename(staged, out);
  await settle(out);
}

/** Files that would make a stock loader or tokenizer read the model that was there before. */
const MODEL_FILE =
  /\.(safetensors|bin|index\.json|jinja|model)$|^sparselens-|^chosen\.sparselens\.yaml$|^(generation_|preprocessor_|tokenizer|special_tokens|added_tokens|vocab\.|merges\.)/;

/** Ends the replacing of a folder, wherever that had got to, keeping whatever else the user had put there. */
export async function settle(out: string): Promise<void> {
  if (await statOrNothing(discardedOf(out))) await rm(discardedOf(out), { recursive: true, force: true });
  const aside = asideOf(out);
  if (!(await statOrNothing(aside))) return;
  if (!(await statOrNothing(out))) return rename(aside, out);
  const fresh = new Set(await readdir(out));
  for (const name of await readdir(aside)) {
    if (!fresh.has(name) && !MODEL_FILE.test(name))
      await rename(path.join(aside, name), path.join(out, name));
  }
  await rm(aside, { recursive: true });
}
