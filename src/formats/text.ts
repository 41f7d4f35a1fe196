import { isUtf8 } from "node:buffer";
import { readFileSync, statSync } from "node:fs";
import { UserError } from "../core/errors";
import { refuseLfsPointer } from "./bytes";
import { startIfOver, unzipped } from "./gzip";
import { limitedBytes, LIMITS } from "./limits";

const SAVE_AS_UTF8 = "Save it as UTF-8 text.";

/** A text file, gzipped or not, in UTF-8 or UTF-16, with no byte-order mark and with LF line ends. */
export function readText(file: string, limit = LIMITS.textBytes): string {
  limitedBytes(file, statSync(file).size, limit);
  return textOf(file, unzipped(file, readFileSync(file), limit));
}

/** The whole lines in the first `count` bytes of a file that is too large for `readText`. Else nothing. */
export async function readStartOfHugeText(file: string, count: number, limit = LIMITS.textBytes) {
  const start = await startIfOver(file, statSync(file).size, limit, count);
  const end = start?.lastIndexOf("\n") ?? -1;
  return start && end > 0 && !utf16Order(start) ? textOf(file, start.subarray(0, end + 1)) : undefined;
}

/** Counted from 1. */
export const lineAt = (text: string, offset: number): number => text.slice(0, offset).split("\n").length;

function textOf(file: string, bytes: Buffer): string {
  refuseLfsPointer(file, bytes);
  const text = decode(file, bytes);
  if (text.includes("\0")) {
    throw new UserError({
      problem: `${file} is not a text file: line ${lineAt(text, text.indexOf("\0"))} holds a NUL character.`,
      fix: "Remove it, or save the file as UTF-8 text.",
    });
  }
  return text.replace(/^\uFEFF+/, "").replace(/\r\n?/g, "\n");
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
  const lenient = bytes.toString();
  const line = lineAt(lenient, lenient.indexOf("\uFFFD"));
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
