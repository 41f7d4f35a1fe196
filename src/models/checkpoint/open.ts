import { statSync } from "node:fs";
import { resolve } from "node:path";
import { UserError } from "../../core/errors";
import { createTokenizer, loadTokenizer } from "../../data/tokenizer";
import { type Format, FORMATS } from "../model";
import type { Checkpoint } from "./checkpoint";
import { convertToGguf, hasGgufArchitecture } from "./gguf/convert";
import { readGguf } from "./gguf/read";
import { ggufWriter } from "./gguf/write";
import { readHf } from "./read-hf";
import { changesTo, resizedSource, type Source, tensorsOf, type Writer } from "./source";
import { hfWriter } from "./write-hf";

export { findConfig } from "./folder";

/** Opens a .gguf file, or a Hugging Face folder or its config or weights file. Reads headers only. */
export async function openCheckpoint(path: string): Promise<Checkpoint> {
  if (/\.gguf$/i.test(path) && statSync(path, { throwIfNoEntry: false })?.isFile()) {
    const { source, contents, tokenizerFiles } = await readGguf(resolve(path));
    const tokenizer = async () => createTokenizer(tokenizerFiles(), source.path);
    const writers = { hf: hfWriter(source), gguf: ggufWriter(() => contents) };
    return checkpointOf(source, { format: "gguf", files: [source.path], tokenizer }, writers);
  }
  const { source, files } = await readHf(path);
  const tokenizer = () => loadTokenizer(source.path);
  const gguf = hasGgufArchitecture(source.config) ? ggufWriter(() => convertToGguf(source)) : undefined;
  return checkpointOf(source, { format: "hf", files, tokenizer }, { hf: hfWriter(source), gguf });
}

function checkpointOf(
  source: Source,
  { format, files, tokenizer }: Pick<Checkpoint, "format" | "files" | "tokenizer">,
  writers: Partial<Record<Format, Writer>>,
): Checkpoint {
  const { path, config } = source;
  const stored = new Map(tensorsOf(source).map((tensor) => [tensor.name, tensor]));
  const outputFormats = FORMATS.filter((candidate) => writers[candidate]);

  function find(name: string) {
    const tensor = stored.get(name);
    if (tensor) return tensor;
    throw new UserError({
      problem: `${path} has no tensor named ${name}.`,
      fix: "Check that its config and weights are from the same model.",
    });
  }

  function writerOf(wanted: Format): Writer {
    const writer = writers[wanted];
    if (writer) return writer;
    throw new UserError({
      problem: `${path} cannot be written as ${wanted}.`,
      fix: `Choose the format ${outputFormats.join(" or ")}.`,
    });
  }

  return {
    path,
    format,
    files,
    config,
    outputFormats,
    tensors: new Map([...stored].map(([name, { shape }]) => [name, shape])),
    weights: { read: async (name) => find(name).read() },
    resized(sizes, shapes) {
      const smaller = resizedSource(source, sizes, shapes);
      return checkpointOf(smaller, { format, files, tokenizer }, { hf: hfWriter(smaller) });
    },
    // Not kept: its many small objects would slow every garbage collection of a long run.
    tokenizer,
    savedPrecision: (name, options) => writerOf(options.format).precisionOf(find(name), options.precision),
    savedBytes: (changed, options) => writerOf(options.format).size(changed, options.precision),
    save: async (options) =>
      writerOf(options.format).write(
        options.path,
        options.changes ?? changesTo(new Set()),
        options.precision,
      ),
  };
}
