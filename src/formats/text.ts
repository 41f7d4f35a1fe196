import { constants, isUtf8 } from "node:buffer";
import { readFileSync, statSync } from "node:fs";
import { gunzipSync } from "node:zlib";
import { messageOf, UserError } from "../core/errors";
import { formatBytes } from "../core/humanize";
import { damaged, refuseLfsPointer } from "./bytes";

const SAVE_AS_UTF8 = "Save it as UTF-8 text.";

/** A text file, gzipped or not, in UTF-8 or UTF-16, with no byte-order mark and with LF line ends. */
export function readText(file: string): string {
  const bytes = readUnzipped(file);
  refuseLfsPointer(file, bytes);
  const text = decode(file, bytes);
  if (text.includes("\0")) throw new UserError({ problem: `${file} is not a text file.`, fix: SAVE_AS_UTF8 });
  return text.replace(/^\uFEFF+/, "").replace(/\r\n?/g, "\n");
}

function readUnzipped(file: string): Buffer {
  const maxOutputLength = constants.MAX_STRING_LENGTH;
  const tooLarge = new UserError({
    problem: `${file} holds more than ${formatBytes(maxOutputLength)} of text.`,
    fix: "Use a part of it: a few megabytes are plenty.",
  });
  if (statSync(file).size > maxOutputLength) throw tooLarge;
  const bytes = readFileSync(file);
  if (bytes[0] !== 0x1f || bytes[1] !== 0x8b) return bytes;
  try {
    return gunzipSync(bytes, { maxOutputLength });
  } catch (error) {
    throw error instanceof RangeError ? tooLarge : damaged(file, `gzip reports "${messageOf(error)}"`);
  }
}

function decode(file: string, bytes: Buffer): string {
  const utf16 = utf16Order(bytes);
  if (utf16) {
    try {
      return new TextDecoder(utf16, { fatal: true }).decode(bytes);
    } catch {
      throw new UserError({
        problem: `${file} starts as UTF-16 but is not valid UTF-16.`,
        fix: SAVE_AS_UTF8,
      });
    }
  }
  if (isUtf8(bytes)) return bytes.toString();
  const line = bytes.toString().split("\uFFFD", 1)[0]!.split("\n").length;
  throw new UserError({
    problem: `${file} is not valid UTF-8 at line ${line}. It may be binary, or in a code page such as Windows-1252.`,
    fix: SAVE_AS_UTF8,
  });
}

/** By the byte-order mark, or else by the zero bytes of two Latin characters. */
function utf16Order([a, b, c, d]: Buffer): "utf-16le" | "utf-16be" | undefined {
  if ((a === 0xff && b === 0xfe) || (a && b === 0 && c && d === 0)) return "utf-16le";
  if ((a === 0xfe && b === 0xff) || (a === 0 && b && c === 0 && d)) return "utf-16be";
  return undefined;
}
