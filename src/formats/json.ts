import { messageOf, UserError } from "../core/errors";
import { readText } from "./text";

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
    throw new UserError({
      problem: `${source} is not valid JSON: ${messageOf(error).replace(/\s+/g, " ")}.`,
      fix: "Correct it, or download it again.",
    });
  }
}

export function readJsonObject(file: string): JsonObject {
  const value = parseJson(readText(file), file);
  if (isObject(value)) return value;
  throw new UserError({
    problem: `${file} does not hold a JSON object.`,
    fix: "Correct it, or download it again.",
  });
}
