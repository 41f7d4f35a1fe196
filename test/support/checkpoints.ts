import { writeFileSync } from "node:fs";
import path from "node:path";
import { expect } from "vitest";
import { UserError } from "../../src/core/errors";
import { tempFolder } from "./shared";

export const SAMPLE = path.resolve(__dirname, "../../media/sample");

/** A path that does not exist yet, in a folder that does. */
export const newPath = (name = "out") => path.join(tempFolder(), name);

export function fileOf(name, contents) {
  const file = newPath(name);
  writeFileSync(file, contents);
  return file;
}

/** Saves a checkpoint, and returns where. */
export async function saved(checkpoint, format, options = {}) {
  const target = newPath(format === "gguf" ? "out.gguf" : "out");
  await checkpoint.save({ format, path: target, ...options });
  return target;
}

export const changesOf = (tensors) => ({
  has: (name) => name in tensors,
  read: async (name) => tensors[name],
});

export async function expectRefusal(work, words) {
  const error = await (async () => work())().then(
    () => undefined,
    (thrown) => thrown,
  );
  expect(error).toBeInstanceOf(UserError);
  expect(error.message).toMatch(words);
}
