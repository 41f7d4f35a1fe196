import type { JsonObject } from "../../formats/json";

/** How a byte-level tokenizer cuts text into words. GGUF files and older folders only name the rule. */
interface PreTokenizer {
  /** llama.cpp's. The first is the one that is written. */
  names: string[];
  steps: JsonObject[];
  normalizer?: JsonObject;
  /** Whether a word that is in the vocabulary is taken whole, without merging. */
  ignoresMerges?: boolean;
  addsBos?: boolean;
}

export const byteLevel = (splits: boolean) => ({
  type: "ByteLevel",
  add_prefix_space: false,
  trim_offsets: true,
  use_regex: splits,
});

const splitBy = (...words: string[]) => [
  { type: "Split", pattern: { Regex: words.join("|") }, behavior: "Isolated", invert: false },
  byteLevel(false),
];

const { raw } = String;
const LEAD = raw`[^\r\n\p{L}\p{N}]?`;
const UPPER = raw`[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]`;
const LOWER = raw`[\p{Ll}\p{Lm}\p{Lo}\p{M}]`;
const WORDS = raw`(?i:'s|'t|'re|'ve|'m|'ll|'d)|${LEAD}\p{L}+`;
const SIGNS = raw` ?[^\s\p{L}\p{N}]+`;
const SPACES = raw`\s*[\r\n]+|\s+(?!\S)|\s+`;

const LLAMA_3 = splitBy(WORDS, raw`\p{N}{1,3}`, raw`${SIGNS}[\r\n]*`, SPACES);

export const PRE_TOKENIZERS: PreTokenizer[] = [
  { names: ["gpt-2", "phi-2"], steps: [byteLevel(true)] },
  {
    names: ["smollm", "starcoder", "refact"],
    steps: [{ type: "Digits", individual_digits: true }, byteLevel(true)],
  },
  { names: ["llama-bpe", "llama3", "llama-v3"], steps: LLAMA_3, ignoresMerges: true, addsBos: true },
  { names: ["smaug-bpe", "dbrx"], steps: LLAMA_3 },
  {
    names: ["qwen2", "deepseek-r1-qwen"],
    steps: splitBy(WORDS, raw`\p{N}`, raw`${SIGNS}[\r\n]*`, SPACES),
    normalizer: { type: "NFC" },
  },
  {
    names: ["tekken"],
    steps: splitBy(
      `${LEAD}${UPPER}*${LOWER}+`,
      `${LEAD}${UPPER}+${LOWER}*`,
      raw`\p{N}`,
      raw`${SIGNS}[\r\n/]*`,
      SPACES,
    ),
    ignoresMerges: true,
    addsBos: true,
  },
];
