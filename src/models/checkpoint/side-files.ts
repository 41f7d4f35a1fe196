import { readdir, readFile } from "node:fs/promises";
import path from "node:path";
import { statOrNothing } from "../../core/files";
import { CONFIG, staysInside } from "./folder";
import type { SideFile } from "./source";

/** Tokenizers, settings, templates, code, cards and licences. No format of weights has these endings. */
const WANTED =
  /\.(json|txt|md|jinja|py|model|spm|bpe|codes|tiktoken)$|^(licen[cs]e|notice|tokenizer\.model)/i;
const STALE = /^\.|\.index\.json$|sparselens-run\.json$|^adapter_config\.json$/;
/** Sentence-transformers modules, such as `1_Pooling`, and named chat templates. Copied whole. */
const PART_OF_MODEL = /^\d+_[A-Z][A-Za-z]+$|^additional_chat_templates$/;

/** `name` is relative to the model's folder, with slashes. */
export function isSideFile(name: string): boolean {
  const [first = "", ...deeper] = name.split("/");
  if (deeper.length > 0) return deeper.length === 1 && PART_OF_MODEL.test(first);
  return WANTED.test(name) && !STALE.test(name) && name !== CONFIG;
}

/** The files that go with a model when its weights are replaced. */
export async function findSideFiles(folder: string): Promise<SideFile[]> {
  const names: string[] = [];
  for (const entry of await readdir(folder, { withFileTypes: true })) {
    if (entry.isDirectory() && PART_OF_MODEL.test(entry.name)) {
      names.push(
        ...(await readdir(path.join(folder, entry.name))).map((name) => path.join(entry.name, name)),
      );
    } else if (isSideFile(entry.name)) {
      names.push(entry.name);
    }
  }
  const files: SideFile[] = [];
  for (const name of names.sort()) {
    const file = path.join(folder, name);
    const found = await statOrNothing(file);
    if (found?.isFile() && (await staysInside(folder, name))) {
      files.push({ name, read: () => readFile(file) });
    }
  }
  return files;
}
