import { mkdirSync, writeFileSync } from "node:fs";
import path from "node:path";
import { tempFolder } from "../support/shared";

/** Writes files into a temporary folder. Gives a function that resolves paths in it. */
export function folderWith(files: Record<string, string>): (file?: string) => string {
  const root = tempFolder();
  for (const [file, text] of Object.entries(files)) {
    mkdirSync(path.dirname(path.join(root, file)), { recursive: true });
    writeFileSync(path.join(root, file), text, { mode: 0o755 });
  }
  return (file = "") => path.join(root, file);
}

export const MODEL_CONFIG = '{ "model_type": "llama" }';
