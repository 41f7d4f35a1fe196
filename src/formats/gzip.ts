import { createReadStream } from "node:fs";
import { pipeline, type Readable } from "node:stream";
import { createGunzip, gunzipSync } from "node:zlib";
import { codeOf, messageOf } from "../core/errors";
import { damaged, readExtent } from "./bytes";
import { limitedBytes } from "./limits";

const isGzip = ([a, b, method]: Uint8Array) => a === 0x1f && b === 0x8b && method === 8;

/** Deflate cannot shrink anything further. */
export const GREATEST_RATIO = 1032;

const badGzip = (file: string, error: unknown) => damaged(file, `gzip reports "${messageOf(error)}"`);

/** The bytes, unzipped if they are gzip. */
export function unzipped(file: string, bytes: Buffer, limit: number): Buffer {
  if (!isGzip(bytes)) return bytes;
  // The last four bytes state the size, which saves unzipping most files that are too large.
  const stated = bytes.length >= 18 ? bytes.readUInt32LE(bytes.length - 4) : 0;
  if (stated <= GREATEST_RATIO * bytes.length)
    limitedBytes(`${file}, unless it is cut short,`, stated, limit);
  try {
    return gunzipSync(bytes, { maxOutputLength: limit });
  } catch (error) {
    if (codeOf(error) === "ERR_BUFFER_TOO_LARGE") limitedBytes(`The start of ${file}`, limit + 1, limit);
    throw badGzip(file, error);
  }
}

/** The first `count` bytes of a file of `size` bytes, unzipped, if it holds more than `limit`. Keeps no more in memory. */
export async function startIfOver(file: string, size: number, limit: number, count: number) {
  const zipped = isGzip(await readExtent({ file, offset: 0, length: Math.min(size, 3) }));
  if (size * (zipped ? GREATEST_RATIO : 1) <= limit) return undefined;
  if (!zipped) return Buffer.from((await readExtent({ file, offset: 0, length: count })).buffer);
  const stream: Readable = pipeline(createReadStream(file), createGunzip({ chunkSize: 2 ** 20 }), () => {});
  const start: Buffer[] = [];
  let seen = 0;
  try {
    for await (const chunk of stream as AsyncIterable<Buffer>) {
      if (seen < count) start.push(chunk);
      seen += chunk.length;
      if (seen > limit) return Buffer.concat(start, count);
    }
  } catch (error) {
    throw badGzip(file, error);
  }
  return undefined;
}
