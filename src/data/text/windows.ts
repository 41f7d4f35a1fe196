import { range } from "../../core/collections";
import type { Random } from "../../core/random";
import type { Tokenizer } from "../dataset";

/** More than nearly any text needs. Where it is too few, more text is tokenised. */
const CHARACTERS_PER_TOKEN = 6;
/** Cutting a text changes only the tokens just before the cut, and those are not used. */
const MARGIN = 64;

/** The first `count` tokens of the whole text, or all if it has fewer, without tokenising the rest. */
function leadingTokens(encode: (text: string) => number[], text: string, count: number): number[] {
  for (let length = (count + MARGIN) * CHARACTERS_PER_TOKEN; ; length *= 2) {
    const ids = encode(text.slice(0, length));
    if (length >= text.length || ids.length >= count + MARGIN) return ids.slice(0, count);
  }
}

/** Up to `count` disjoint windows from the start of the text, with the tail dropped. */
export function leadingWindows(
  tokenizer: Tokenizer,
  text: string,
  seqLen: number,
  count: number,
): number[][] {
  const ids = leadingTokens((part) => tokenizer.encode(part), text, count * seqLen);
  return range(Math.floor(ids.length / seqLen)).map((index) =>
    ids.slice(index * seqLen, (index + 1) * seqLen),
  );
}

/** Up to `count` disjoint windows from all over the text, in random order. */
export function randomWindows(
  tokenizer: Tokenizer,
  text: string,
  seqLen: number,
  count: number,
  random: Random,
): number[][] {
  const windows =
    excerpts(tokenizer, text, seqLen, count, random) ?? leadingWindows(tokenizer, text, seqLen, Infinity);
  return random
    .permutation(windows.length)
    .slice(0, count)
    .map((index) => windows[index]!);
}

/** A window at a random place in each of `count` equal parts, if the text is long enough for that. */
function excerpts(tokenizer: Tokenizer, text: string, seqLen: number, count: number, random: Random) {
  const partLength = Math.floor(text.length / count);
  const slack = partLength - (seqLen + MARGIN) * CHARACTERS_PER_TOKEN;
  if (slack <= 0) return undefined;
  const windows = range(count).map((index) => {
    const rest = text.slice(index * partLength + random.below(slack), (index + 1) * partLength);
    // Start with a whole word, and not with half of a surrogate pair.
    const excerpt = rest.replace(/^(\S{0,40}\s|[\uDC00-\uDFFF])/, "");
    return leadingTokens((part) => tokenizer.encode(part, { specialTokens: false }), excerpt, seqLen);
  });
  return windows.every((ids) => ids.length === seqLen) ? windows : undefined;
}
