import { type Kernel, Workspace } from "./workspace";

/** Entries of each array that are copied in at a time: all four chunks stay in the second-level cache. */
const CHUNK = 1 << 14;

let workspace: Workspace<"a" | "b" | "c" | "d"> | undefined;

/**
 * Calls `kernel(...changed, ...read, ...numbers, length)` on up to four arrays of one length, a chunk at a
 * time, and adds up its results. The last chunk is padded with zeros.
 */
export function overVectors(
  kernel: Kernel,
  { changed = [], read = [] }: Partial<Record<"changed" | "read", readonly Float32Array[]>>,
  ...numbers: number[]
): number {
  workspace ??= new Workspace({ a: CHUNK, b: CHUNK, c: CHUNK, d: CHUNK });
  const arrays = [...changed, ...read];
  const chunks = Object.values(workspace.arrays).slice(0, arrays.length);
  let sum = 0;
  for (let start = 0; start < arrays[0]!.length; start += CHUNK) {
    const length = Math.min(CHUNK, arrays[0]!.length - start);
    const padded = 4 * Math.ceil(length / 4);
    arrays.forEach((array, at) =>
      chunks[at]!.fill(0, length, padded).set(array.subarray(start, start + length)),
    );
    sum += workspace.call(kernel, ...chunks, ...numbers, padded) ?? 0;
    changed.forEach((array, at) => array.set(chunks[at]!.subarray(0, length), start));
  }
  return sum;
}
