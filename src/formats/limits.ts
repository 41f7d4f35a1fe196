import { constants } from "node:buffer";
import { UserError } from "../core/errors";
import { formatBytes } from "../core/humanize";

/** What a file may claim, well above what real models need. A claim is checked before memory is spent on it. */
export const LIMITS = {
  safetensorsHeaderBytes: 32e6,
  ggufHeaderBytes: 64e6,
  sentencePieceBytes: 32e6,
  /** A config, an index or a tokenizer. */
  jsonFileBytes: 128e6,
  /** Objects and lists in such a file or in a header. Each costs far more memory than its two bytes. */
  jsonContainers: 2_000_000,
  nesting: 64,
  /** In one file. */
  tensors: 100_000,
  dimensions: 8,
  listItems: 2_000_000,
  pieceLength: 1024,
  /** Once unzipped. */
  textBytes: constants.MAX_STRING_LENGTH,
  arrayBytes: 2 ** 31 - 1,
  tableRows: 20_000_000,
  /** Cells, and the items of lists in them. */
  tableValues: 200_000_000,
  pixels: 100_000_000,
};

const pastLimit = (source: string, amount: string, limit: string) =>
  new UserError({
    problem: `${source} claims ${amount}, past the limit of ${limit}.`,
    fix: "If it is damaged, download or copy it again. If it is data, use a part of it.",
  });

/** Returns the count, if it is within its limit. */
export function limited(source: string, count: number, limit: number, things: string): number {
  if (count > limit) throw pastLimit(source, `${count} ${things}`, String(limit));
  return count;
}

export function limitedBytes(source: string, bytes: number, limit: number): number {
  if (bytes > limit) throw pastLimit(source, `${bytes} bytes`, formatBytes(limit));
  return bytes;
}
