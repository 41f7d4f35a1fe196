import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import path from "node:path";
import { onTestFinished } from "vitest";

/** Writes files into a folder that lasts for one test. Gives a function that resolves paths in it. */
export function folderWith(files: Record<string, string>): (file?: string) => string {
  const root = mkdtempSync(path.join(tmpdir(), "sparselens-"));
  onTestFinished(() => rmSync(root, { recursive: true }));
  for (const [file, text] of Object.entries(files)) {
    mkdirSync(path.dirname(path.join(root, file)), { recursive: true });
    writeFileSync(path.join(root, file), text, { mode: 0o755 });
  }
  return (file = "") => path.join(root, file);
}

export const MODEL_CONFIG = '{ "model_type": "llama" }';
