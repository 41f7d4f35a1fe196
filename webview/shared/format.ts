import { formatCount } from "../../src/core/humanize";

/** Three significant digits in about six characters, to fit a cell or an axis. */
export function formatCompact(value: number): string {
  const size = Math.abs(value);
  if (!Number.isFinite(value)) return String(value);
  if (size >= 1000) return `${value < 0 ? "-" : ""}${formatCount(size)}`;
  if (size !== 0 && size < 0.001) return value.toExponential(1);
  return String(Number(value.toPrecision(size < 0.01 ? 2 : 3)));
}

/** All the digits that float32 arithmetic can vouch for. */
export const formatExact = (value: number): string => String(Number(value.toPrecision(6)));

export const formatWhole = (count: number): string => count.toLocaleString("en-US");

export const formatShape = (shape: readonly number[]): string => shape.join(" × ");

export const withSign = (value: number, text: string): string => (value > 0 ? `+${text}` : text);

/** Breaks text into lines that fit, at a bracket if that will do. A word that is too long keeps a line to itself. */
export function wrapped(text: string, fits: (line: string) => boolean): string[] {
  const phrases = text.split(/ (?=\()/).flatMap((phrase) => (fits(phrase) ? phrase : phrase.split(" ")));
  const lines: string[] = [];
  for (const phrase of phrases) {
    const joined = lines.length > 0 && `${lines.at(-1)} ${phrase}`;
    if (joined && fits(joined)) lines[lines.length - 1] = joined;
    else lines.push(phrase);
  }
  return lines;
}
