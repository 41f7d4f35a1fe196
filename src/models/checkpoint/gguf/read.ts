import { UserError } from "../../../core/errors";
import { rowsOf, sameShape, tensor } from "../../../core/tensor";
import { damaged, readExtent, streamExtent } from "../../../formats/bytes";
import { type GgufEntry, type GgufHeader, readGgufHeader } from "../../../formats/gguf/file";
import { TENSOR_TYPES } from "../../../formats/gguf/tensor-types";
import { WEIGHTS } from "../folder";
import { jsonFile, partOf, type Source, type StoredTensor } from "../source";
import { configText, readArchitecture, readConfig } from "./read-config";
import { hasTokenizer, readTokenizer } from "./read-tokenizer";
import { EMBEDDING, HEAD, hfNameOf, isInterleaved, reorderRows, ROPE_DIVISORS } from "./tensors";
import type { GgufContents } from "./write";

interface OpenGguf {
  source: Source;
  /** For writing it back as it is laid out now. */
  contents: GgufContents;
}

export async function readGguf(file: string): Promise<OpenGguf> {
  const header = await readGgufHeader(file);
  const architecture = readArchitecture(header);
  const tied = await isTied(header);
  const config = await readConfig(header, architecture, tied);
  const headSize = config.head_dim;
  const stored = new Map(
    header.entries.map((entry) => [
      entry.name,
      storedTensor(entry, isInterleaved(architecture, entry.name) ? headSize : undefined),
    ]),
  );
  if (tied && stored.has(HEAD)) stored.set(HEAD, stored.get(EMBEDDING)!);
  const weights = new Set([...stored.values()].filter(({ name }) => name !== ROPE_DIVISORS));
  return {
    contents: { architecture, headSize, metadata: header.metadata, tensors: stored },
    source: {
      path: file,
      config,
      configText: configText(config),
      shards: [{ name: WEIGHTS, metadata: {}, tensors: [...weights] }],
      tokenizerFiles: () => readTokenizer(header),
      sideFiles() {
        if (!hasTokenizer(header)) return [];
        const { definition, settings } = readTokenizer(header);
        return [jsonFile("tokenizer.json", definition), jsonFile("tokenizer_config.json", settings)];
      },
    },
  };
}

/** A tied head is left out, or is a copy of the embedding. An untied one differs within its first bytes. */
async function isTied({ entries }: GgufHeader): Promise<boolean> {
  const [embedding, head] = [EMBEDDING, HEAD].map((name) => entries.find((entry) => entry.name === name));
  if (!embedding || !head) return true;
  if (embedding.type !== head.type || !sameShape(embedding.shape, head.shape)) return false;
  const copy = streamExtent(head.extent)[Symbol.asyncIterator]();
  for await (const chunk of streamExtent(embedding.extent)) {
    if (Buffer.compare(chunk, (await copy.next()).value) !== 0) return false;
  }
  return true;
}

/** `headSize` is given if the rows are interleaved. */
function storedTensor({ name, type, shape, extent }: GgufEntry, headSize?: number): StoredTensor {
  const hfName = name === ROPE_DIVISORS ? name : hfNameOf(name);
  if (!hfName) {
    throw new UserError({
      problem: `${extent.file} has the tensor ${name}, which a plain Llama, Mistral or Qwen model does not.`,
      fix: "Use the model's Hugging Face folder.",
    });
  }
  if (headSize && (headSize % 2 || shape[0]! % headSize)) {
    throw damaged(extent.file, `the ${shape[0]} rows of ${name} are not heads of ${headSize / 2} pairs`);
  }
  const { decode } = TENSOR_TYPES[type];
  async function load() {
    const bytes = await readExtent(extent);
    return headSize ? reorderRows(bytes, shape[0]!, headSize, "hf") : bytes;
  }
  return {
    name: hfName,
    dtype: type,
    shape,
    async *bytes() {
      yield* headSize ? [load()] : streamExtent(extent);
    },
    async read(rows) {
      if (headSize) return rowsOf(tensor(shape, decode(await load())), ...(rows ?? [0, shape[0]!]));
      const part = partOf(shape, extent, rows);
      return tensor(part.shape, decode(await readExtent(part.extent)));
    },
  };
}
