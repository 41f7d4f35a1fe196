import { z } from "zod";
import { UserError } from "../../../core/errors";
import type { TokenizerFiles } from "../../../data/tokenizer";
import { mergesOfPieces, spaceMarking, wholePieces, wrapping } from "../../../data/tokenizers/steps";
import { byteLevel, PRE_TOKENIZERS } from "../../../data/tokenizers/word-rules";
import type { GgufHeader } from "../../../formats/gguf/file";
import { readField } from "./fields";
import { type Special, SPECIAL_KEYS, SPECIALS } from "./special-tokens";

/** A GGUF list holds one type, so its first item speaks for the rest. */
const listOf = <Item>(type: "string" | "number") =>
  z.custom<Item[]>((value) => Array.isArray(value) && (value.length === 0 || typeof value[0] === type));

const TOKENS = "tokenizer.ggml.tokens";

export const hasTokenizer = ({ metadata }: GgufHeader): boolean => metadata.has(TOKENS);

/** Some files mark a missing token with an id past the vocabulary. */
export function readSpecialIds(header: GgufHeader): Partial<Record<Special, number>> {
  const { length } = readField(header, TOKENS, listOf<string>("string").default([]));
  const usual: Partial<Record<Special, number>> =
    header.metadata.get("tokenizer.ggml.model")?.value === "llama" ? { unk: 0, bos: 1, eos: 2 } : {};
  const ids = SPECIALS.map(
    (role) => [role, readField(header, SPECIAL_KEYS[role], z.int().optional()) ?? usual[role]] as const,
  );
  return Object.fromEntries(ids.filter(([, id]) => id !== undefined && id >= 0 && id < length));
}

/** The file's tokenizer, as Hugging Face would store it. */
export function readTokenizer(header: GgufHeader): TokenizerFiles {
  const read = <Value>(key: string, schema: z.ZodType<Value>) =>
    readField(header, `tokenizer.${key}`, schema);
  const tokens = read("ggml.tokens", listOf<string>("string"));
  const types = read("ggml.token_type", listOf<number>("number").default([]));
  const vocabulary = new Map(tokens.map((token, id) => [token, id]));
  const ids = readSpecialIds(header);
  const { addsBos, model, ...stages } =
    read("ggml.model", z.enum(["llama", "gpt2"])) === "llama"
      ? sentencePiece(header, vocabulary, types, tokens[ids.unk ?? -1])
      : bytePairs(header);
  const added = (role: Special, byDefault: boolean) =>
    read(`ggml.add_${role}_token`, z.boolean().default(byDefault)) && ids[role] !== undefined
      ? [tokens[ids[role]]!]
      : [];
  const [before, after] = [added("bos", addsBos), added("eos", false)];

  return {
    definition: {
      version: "1.0",
      added_tokens: wholePieces(tokens, types),
      ...stages,
      post_processor: wrapping(before, after, vocabulary),
      model: { type: "BPE", vocab: Object.fromEntries(vocabulary), ...model },
    },
    settings: {
      // With a family's own class, transformers would rebuild parts of the definition.
      tokenizer_class: "PreTrainedTokenizerFast",
      model_input_names: ["input_ids", "attention_mask"],
      clean_up_tokenization_spaces: false,
      ...Object.fromEntries(Object.entries(ids).map(([role, id]) => [`${role}_token`, tokens[id]])),
      chat_template: read("chat_template", z.string().optional()),
    },
  };
}

function sentencePiece(
  header: GgufHeader,
  vocabulary: Map<string, number>,
  types: number[],
  unknown?: string,
) {
  const scores = readField(header, "tokenizer.ggml.scores", listOf<number>("number"));
  const addsSpace = readField(header, "tokenizer.ggml.add_space_prefix", z.boolean().default(true));
  return {
    addsBos: true,
    ...spaceMarking(addsSpace),
    model: {
      merges: mergesOfPieces(vocabulary, scores, types),
      unk_token: unknown ?? null,
      fuse_unk: true,
      byte_fallback: true,
    },
  };
}

function bytePairs(header: GgufHeader) {
  const name = readField(header, "tokenizer.ggml.pre", z.string());
  const known = PRE_TOKENIZERS.find(({ names }) => names.includes(name));
  if (!known) {
    throw new UserError({
      problem: `${header.file} cuts text into words by the rule "${name}", which is not known.`,
      fix: "Use the model's Hugging Face folder.",
    });
  }
  return {
    addsBos: known.addsBos ?? false,
    normalizer: known.normalizer ?? null,
    pre_tokenizer: { type: "Sequence", pretokenizers: known.steps },
    decoder: byteLevel(true),
    model: {
      merges: readField(header, "tokenizer.ggml.merges", listOf<string>("string")),
      ignore_merges: known.ignoresMerges ?? false,
    },
  };
}
