import { open, readFile, stat } from "node:fs/promises";
import { invariant, UserError } from "../core/errors";
import { limitedBytes, LIMITS } from "./limits";

/** A run of bytes in a file. */
export interface Extent {
  readonly file: string;
  readonly offset: number;
  readonly length: number;
}

/** Bytes that are produced only as they are written. */
export type Chunks = AsyncIterable<Uint8Array>;

const CHUNK = 2 ** 22;

/** Little-endian, as in every format that is written here. */
export const uint32 = (value: number): Uint8Array => new Uint8Array(Uint32Array.of(value).buffer);
export const uint64 = (value: number): Uint8Array => new Uint8Array(BigUint64Array.of(BigInt(value)).buffer);

/** `flaw` completes the sentence "The file is damaged:". */
export const damaged = (file: string, flaw: string): UserError =>
  new UserError({ problem: `${file} is damaged: ${flaw}.`, fix: "Download or copy it again." });

export const truncated = (file: string, size: number, needed: number): UserError =>
  damaged(file, `it is truncated, with ${size} bytes where at least ${needed} are needed`);

/** Git leaves a short note in place of each large file that it did not fetch. */
export function refuseLfsPointer(file: string, start: Uint8Array): void {
  if (!Buffer.from(start.subarray(0, 64)).includes("version https://git-lfs")) return;
  throw new UserError({
    problem: `${file} is a Git LFS pointer, not the file that it stands for.`,
    fix: "Run `git lfs install` and `git lfs pull` in its folder.",
  });
}

/** For formats that are parsed in memory. */
export async function readWhole(file: string): Promise<Buffer> {
  limitedBytes(file, (await stat(file)).size, LIMITS.arrayBytes);
  const bytes = await readFile(file);
  refuseLfsPointer(file, bytes);
  return bytes;
}

export async function readExtent({ file, offset, length }: Extent): Promise<Uint8Array> {
  const bytes = new Uint8Array(Buffer.allocUnsafeSlow(length).buffer);
  const handle = await open(file);
  try {
    for (let done = 0; done < length;) {
      const { bytesRead } = await handle.read(bytes, done, Math.min(length - done, 2 ** 30), offset + done);
      if (bytesRead === 0) throw truncated(file, (await handle.stat()).size, offset + length);
      done += bytesRead;
    }
    return bytes;
  } finally {
    await handle.close();
  }
}

export async function* streamExtent({ file, offset, length }: Extent): Chunks {
  for (let done = 0; done < length; done += CHUNK) {
    yield readExtent({ file, offset: offset + done, length: Math.min(CHUNK, length - done) });
  }
}

/** The same chunks, which must add up to the length that a header has promised. */
export async function* exactly(length: number, name: string, chunks: Chunks): Chunks {
  let written = 0;
  for await (const chunk of chunks) {
    written += chunk.length;
    yield chunk;
  }
  invariant(written === length, `${name} gave ${written} bytes, not ${length}.`);
}

/** Writes a file that must not exist yet. */
export async function writeChunks(file: string, chunks: Chunks): Promise<void> {
  const handle = await open(file, "wx");
  try {
    for await (const chunk of chunks) await handle.writeFile(chunk);
  } finally {
    await handle.close();
  }
}
