import { createHash } from "node:crypto";
import { stat } from "node:fs/promises";
import { z } from "zod";
import { UserError } from "../core/errors";
import {
  type Chunks,
  damaged,
  type Extent,
  readExtent,
  refuseLfsPointer,
  streamExtent,
  truncated,
  uint32,
  writeChunks,
} from "./bytes";
import { parseBoundedJson } from "./json";
import { limitedBytes, LIMITS } from "./limits";

// SparseLens's own archive. In order: the label, the version in 4 bytes, the sections with no gaps, an index
// in JSON, the index's length in 4 bytes, and its SHA-256. The index comes last so that one pass writes it all.

const LABEL = "SparseLens packed archive\n";
const VERSION = 1;
const HEADER_BYTES = LABEL.length + 4;
const FOOTER_BYTES = 4 + 32;

/** Where a section lies, as the index states it. */
export const section = z.object({ offset: z.int().min(0), length: z.int().min(0), sha256: z.string() });
export type Section = z.infer<typeof section>;

const digestOf = (bytes: Uint8Array) => createHash("sha256").update(bytes).digest();

/** Yields a section's bytes, and returns where they went. */
export type AddSection = (chunks: Chunks | Iterable<Uint8Array>) => AsyncGenerator<Uint8Array, Section>;

/** `contents` yields each section through `add`, and returns the index. */
export function writePacked(
  file: string,
  contents: (add: AddSection) => AsyncGenerator<Uint8Array, object>,
): Promise<void> {
  let end = HEADER_BYTES;
  const add: AddSection = async function* (chunks) {
    const [offset, hash] = [end, createHash("sha256")];
    for await (const chunk of chunks) {
      hash.update(chunk);
      end += chunk.length;
      yield chunk;
    }
    return { offset, length: end - offset, sha256: hash.digest("hex") };
  };
  async function* archive(): Chunks {
    yield* [Buffer.from(LABEL), uint32(VERSION)];
    const index = Buffer.from(JSON.stringify(yield* contents(add)));
    yield* [index, uint32(index.length), digestOf(index)];
  }
  return writeChunks(file, archive());
}

export interface PackedFile<Index> {
  readonly index: Index;
  /** Throws now if the section is not in the file. The function checks its bytes, the first time that it is called. */
  open(name: string, section: Section): () => Promise<Extent>;
}

/** Reads and checks the index alone. */
export async function readPacked<Index>(file: string, schema: z.ZodType<Index>): Promise<PackedFile<Index>> {
  const { size } = await stat(file);
  const read = async (offset: number, length: number) =>
    Buffer.from((await readExtent({ file, offset, length })).buffer);
  const start = await read(0, Math.min(size, 64));
  refuseLfsPointer(file, start);
  if (!LABEL.startsWith(start.toString("latin1", 0, LABEL.length)))
    throw damaged(file, "it does not start as a SparseLens packed archive does");
  if (size < HEADER_BYTES + FOOTER_BYTES) throw truncated(file, size, HEADER_BYTES + FOOTER_BYTES);
  const version = start.readUInt32LE(LABEL.length);
  if (version !== VERSION) {
    throw new UserError({
      problem: `${file} is a packed archive of version ${version}, and this SparseLens reads version ${VERSION}.`,
      fix: "Update SparseLens.",
    });
  }

  const footer = await read(size - FOOTER_BYTES, FOOTER_BYTES);
  const length = footer.readUInt32LE();
  const end = size - FOOTER_BYTES - length;
  const badIndex = damaged(file, "it is truncated, or its index has changed since it was written");
  if (end < HEADER_BYTES) throw badIndex;
  const text = await read(end, limitedBytes(`The index of ${file}`, length, LIMITS.safetensorsHeaderBytes));
  if (!digestOf(text).equals(footer.subarray(4))) throw badIndex;
  const { data: index, error } = schema.safeParse(parseBoundedJson(text.toString(), `The index of ${file}`));
  if (error) throw damaged(file, `its index has no valid ${error.issues[0]!.path.join(".") || "contents"}`);

  return {
    index,
    open(name, { offset, length, sha256 }) {
      if (offset < HEADER_BYTES || offset + length > end)
        throw damaged(file, `${name} lies outside its data`);
      let checked: Promise<Extent> | undefined;
      return () => (checked ??= withDigest(name, { file, offset, length }, sha256));
    },
  };
}

async function withDigest(name: string, extent: Extent, sha256: string): Promise<Extent> {
  const hash = createHash("sha256");
  for await (const chunk of streamExtent(extent)) hash.update(chunk);
  if (hash.digest("hex") !== sha256) throw damaged(extent.file, `${name} has changed since it was written`);
  return extent;
}
