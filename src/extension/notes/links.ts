import path from "node:path";
import { escapeMarkdown } from "../ui/plain-text";

/** The part of a run or model that a note is on. With neither a layer nor a line, it is on the whole. */
export interface Anchor {
  layer?: string;
  /** Of the model's `config.json`, from 0. */
  line?: number;
  /** The JSON key on that line, by which the note follows it when lines move. Failing one, "Line 7". */
  key?: string;
}

const encode = (text: string) => encodeURIComponent(text).replaceAll("(", "%28").replaceAll(")", "%29");

function decode(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    return text; // Typed by hand, with a bare percent sign.
  }
}

/** With forward slashes, so that a note holds in any clone of the workspace. */
export const relativeTo = (note: string, file: string): string =>
  path.relative(path.dirname(note), file).replaceAll(path.sep, "/") || ".";

/** An ordinary relative link, which also works on a Git host. */
export function linkTo(note: string, file: string, label: string, { layer, line }: Anchor = {}): string {
  const fragment =
    layer !== undefined ? `#layer=${encode(layer)}` : line !== undefined ? `#L${line + 1}` : "";
  return `[${escapeMarkdown(label)}](${relativeTo(note, file).split("/").map(encode).join("/")}${fragment})`;
}

export interface Link extends Anchor {
  /** Where it stands in the text. */
  start: number;
  end: number;
  file: string;
}

const LINK = /\[((?:\\.|[^\\\]\n])*)\]\(([^\s()#:]+)(?:#(?:layer=([^\s()]*)|L([1-9]\d*)))?\)/g;

/** The links to files in some of a note's text. */
export function linksIn(note: string, text: string): Link[] {
  return [...text.matchAll(LINK)].map(({ 0: whole, 1: label, 2: target, 3: layer, 4: line, index }) => ({
    start: index,
    end: index + whole.length,
    file: path.resolve(path.dirname(note), decode(target!)),
    ...(layer !== undefined && { layer: decode(layer) }),
    ...(line !== undefined && { line: Number(line) - 1, key: label!.replace(/\\(.)/g, "$1") }),
  }));
}

const keyOn = (line: string) => /^\s*"((?:\\.|[^"\\])+)"\s*:/.exec(line)?.[1];

export const lineAnchor = (line: number, text: string): Anchor => ({
  line,
  key: keyOn(text) ?? `Line ${line + 1}`,
});

/** Undefined for a note on the whole. */
export const labelOf = ({ layer, key }: Anchor): string | undefined => layer ?? key;

/** Where a config note belongs now: the nearest line with its key, else the line that it was written on. */
export function currentLine({ line = 0, key }: Anchor, lines: readonly string[]): number {
  const candidates = lines.flatMap((text, index) =>
    key !== undefined && keyOn(text) === key ? [index] : [],
  );
  const [nearest] = candidates.sort((a, b) => Math.abs(a - line) - Math.abs(b - line));
  return nearest ?? Math.min(line, lines.length - 1);
}
