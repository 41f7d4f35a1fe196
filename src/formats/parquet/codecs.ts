import { brotliDecompressSync, gunzipSync } from "node:zlib";
import type { Compressors } from "hyparquet";
import { compressors } from "hyparquet-compressors";

/** What Zstandard's strongest level uses. */
const WIDEST_WINDOW = 2 ** 27;

/** The memory that a Zstandard frame asks of its decoder: its window, or else its whole content. */
function zstdWindow(frame: Uint8Array): number {
  const [flags = 0, window = 0] = frame.subarray(4);
  if (!(flags & 0x20)) return 2 ** (10 + (window >> 3));
  const size = frame.subarray(5 + [0, 1, 2, 4][flags & 3]!).subarray(0, 2 ** (flags >> 6));
  return size.reduceRight((sum, byte) => 256 * sum + byte, 0);
}

export const CODECS: Compressors = {
  ...compressors,
  // Node's decoders stop at the stated length, where the library's can loop on a damaged stream.
  GZIP: (page, length) => gunzipSync(page, { maxOutputLength: length + 1 }),
  BROTLI: (page, length) => brotliDecompressSync(page, { maxOutputLength: length + 1 }),
  // The library rejects an empty page, which is the dictionary of a column of nulls.
  LZ4_RAW: (page, length) => (length ? compressors.LZ4_RAW!(page, length) : new Uint8Array()),
  ZSTD(page, length) {
    if (zstdWindow(page) > Math.max(length, WIDEST_WINDOW))
      throw new Error("a page claims too wide a Zstandard window");
    return compressors.ZSTD!(page, length);
  },
};
