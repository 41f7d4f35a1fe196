import type { Random } from "../../src/core/random";

/** Lengths and counts at which readers tend to go wrong. */
const EDGES = [
  0n,
  1n,
  2n,
  127n,
  128n,
  255n,
  65_535n,
  2n ** 31n - 1n,
  2n ** 31n,
  2n ** 32n - 1n,
  2n ** 53n,
  2n ** 63n,
  2n ** 64n - 1n,
];

const SIGNS =
  `" ' , ; | : [ ] { } [] {} "" - ../ / \\ * & *a # % null true NaN Infinity __proto__ constructor`.split(
    " ",
  );
const ODDITIES = [
  "\n",
  "\r",
  "\t",
  "\0",
  " ",
  "\uFEFF",
  "é",
  "🎉",
  "---\n",
  "&a ",
  "? ",
  "!!set ",
  "[".repeat(5000),
];
const WORDS = [...SIGNS, ...ODDITIES];
const NUMBERS = ["0", "-1", "1", "0.5", "3", "1e999", "4294967296", "99999999999999999999"];

const pick = <Item>(random: Random, items: readonly Item[]) => items[random.below(items.length)]!;

const spliced = (bytes: Buffer, at: number, removed: number, inserted: Uint8Array | string = "") =>
  Buffer.concat([bytes.subarray(0, at), Buffer.from(inserted), bytes.subarray(at + removed)]);

function replacing(bytes: Buffer, pattern: RegExp, random: Random, choices?: readonly string[]) {
  const matches = [...bytes.toString("latin1").matchAll(pattern)];
  if (matches.length === 0) return bytes;
  const { index, 0: old } = pick(random, matches);
  const text = choices ? pick(random, choices) : pick(random, matches)[0];
  // Keeping the length keeps the offsets of a binary file valid.
  return spliced(
    bytes,
    index,
    old.length,
    random.below(2) ? text : text.padEnd(old.length).slice(0, old.length),
  );
}

const MUTATIONS: ((bytes: Buffer, at: number, random: Random) => Buffer)[] = [
  (bytes, at, random) => spliced(bytes, at, 1, Buffer.of(bytes[at]! ^ (1 << random.below(8)))),
  (bytes, at, random) => spliced(bytes, at, 1, Buffer.of(bytes[at]! + random.below(5) - 2)),
  (bytes, at, random) => spliced(bytes, at, 1, Buffer.of(random.below(256))),
  (bytes, at, random) => {
    const width = pick(random, [1, 2, 4, 8]);
    return spliced(bytes, at, width, Buffer.from(BigUint64Array.of(pick(random, EDGES)).buffer, 0, width));
  },
  (bytes, at) => bytes.subarray(0, at),
  (bytes, at, random) => spliced(bytes, at, 1 + random.below(16)),
  (bytes, at, random) =>
    spliced(bytes, at, 0, bytes.subarray(random.below(bytes.length)).subarray(0, random.below(64))),
  (bytes, at, random) => spliced(bytes, at, random.below(2), pick(random, WORDS)),
  (bytes, _, random) => replacing(bytes, /\d+/g, random, NUMBERS),
  (bytes, _, random) => replacing(bytes, /"[^"]*"|[\w.]+/g, random, [...WORDS, ...NUMBERS]),
  (bytes, _, random) => replacing(bytes, /[\w.]{2,}/g, random),
];

/** A copy with a few changes. Most have one, so as to get past a reader's first checks. */
export function mutated(original: Uint8Array, random: Random): Buffer {
  let bytes = Buffer.from(original);
  do bytes = pick(random, MUTATIONS)(bytes, random.below(bytes.length), random);
  while (random.below(5) < 2);
  return bytes;
}
