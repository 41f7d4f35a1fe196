import { messageOf, UserError } from "../core/errors";
import { limited, LIMITS } from "./limits";
import { lineAt, readText } from "./text";

export type JsonObject = Record<string, unknown>;

export const isObject = (value: unknown): value is JsonObject =>
  typeof value === "object" && value !== null && !Array.isArray(value);

const STRING_OR_NON_FINITE = /"[^"\\]*(?:\\.[^"\\]*)*"|Infinity|NaN/g;
const STANDARD: Record<string, string> = { Infinity: "1e999", NaN: "null" };

/** JSON as Python writes it, which may hold a bare `Infinity` or `NaN`. `source` names the text in errors. */
export function parseJson(text: string, source: string): unknown {
  const standard = /Infinity|NaN/.test(text)
    ? text.replace(STRING_OR_NON_FINITE, (match) => (match.startsWith('"') ? match : STANDARD[match]!))
    : text;
  try {
    return JSON.parse(standard);
  } catch (error) {
    const reason = messageOf(error)
      .replace(/\s+/g, " ")
      .replace(/ is not valid JSON$/, "")
      .replace(/(?: in JSON)? at position (\d+).*/, (whole, offset) =>
        standard.includes("\n") ? ` at line ${lineAt(standard, Number(offset))}` : whole,
      );
    throw new UserError({
      problem: `${source} is not valid JSON: ${reason}.`,
      fix: "Correct it, or download it again.",
    });
  }
}

const [QUOTE, BACKSLASH, OPEN, CLOSE] = Buffer.from('"\\{}');
/** A square bracket differs from a curly one in this bit alone. */
const CURLY = 0x20;

/** For a model's own files and headers, whose structure is counted before any of it is built. */
export function parseBoundedJson(text: string, source: string): unknown {
  let [depth, deepest, containers] = [0, 0, 0];
  for (let at = 0; at < text.length; at++) {
    const code = text.charCodeAt(at);
    if (code === QUOTE) {
      while (++at < text.length && text.charCodeAt(at) !== QUOTE) if (text.charCodeAt(at) === BACKSLASH) at++;
    } else if ((code | CURLY) === OPEN) {
      deepest = Math.max(deepest, ++depth);
      containers++;
    } else if ((code | CURLY) === CLOSE) depth--;
  }
  limited(source, deepest, LIMITS.nesting, "levels of nesting");
  limited(source, containers, LIMITS.jsonContainers, "objects and lists");
  return parseJson(text, source);
}

export function readJsonObject(file: string): JsonObject {
  const value = parseBoundedJson(readText(file, LIMITS.jsonFileBytes), file);
  if (isObject(value)) return value;
  throw new UserError({
    problem: `${file} does not hold a JSON object.`,
    fix: "Correct it, or download it again.",
  });
}
