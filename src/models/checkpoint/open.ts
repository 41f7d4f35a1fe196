import { UserError } from "../../core/errors";
import { loadTokenizer } from "../../data/tokenizer";
import { type Format, FORMATS } from "../model";
import type { Checkpoint } from "./checkpoint";
import { readHf } from "./read-hf";
import { type Source, tensorsOf, unchanged, type Writer } from "./source";
import { hfWriter } from "./write-hf";

export { findConfig } from "./folder";

/** Opens a Hugging Face folder, or its config or weights file. Reads headers only. */
export async function openCheckpoint(path: string): Promise<Checkpoint> {
  const { source, files } = await readHf(path);
  const tokenizer = () => loadTokenizer(source.path);
  return checkpointOf(source, { format: "hf", files, tokenizer }, { hf: hfWriter(source) });
}

function checkpointOf(
  source: Source,
  { format, files, tokenizer }: Pick<Checkpoint, "format" | "files" | "tokenizer">,
  writers: Partial<Record<Format, Writer>>,
): Checkpoint {
  const { path, config } = source;
  const stored = new Map(tensorsOf(source).map((tensor) => [tensor.name, tensor]));
  const outputFormats = FORMATS.filter((candidate) => writers[candidate]);
  let loaded: ReturnType<typeof tokenizer> | undefined;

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
    tokenizer: () => (loaded ??= tokenizer()),
    savedPrecision: (name, options) => writerOf(options.format).precisionOf(find(name), options.precision),
    savedBytes: (changed, options) => writerOf(options.format).size(changed, options.precision),
    save: async (options) =>
      writerOf(options.format).write(options.path, options.changes ?? unchanged, options.precision),
  };
}
