import { z } from "zod";
import { range } from "../../../core/collections";
import { createTokenizer } from "../../../data/tokenizer";
import { specialToken } from "../../../data/tokenizers/settings";
import { SPACE } from "../../../data/tokenizers/steps";
import { PRE_TOKENIZERS } from "../../../data/tokenizers/word-rules";
import { type Field, field } from "../../../formats/gguf/values";
import { isObject, type JsonObject } from "../../../formats/json";
import { PIECE_TYPE } from "../../../formats/sentencepiece";
import type { Source } from "../source";
import { cannotHold } from "./fields";
import { SPECIAL_KEYS, SPECIALS } from "./special-tokens";

const DEFINITION = z.object({
  added_tokens: z
    .array(z.object({ id: z.int(), content: z.string(), special: z.boolean().optional() }))
    .default([]),
  model: z.object({
    vocab: z.custom<Record<string, number>>(isObject),
    merges: z.array(z.union([z.string().transform((pair) => pair.split(" ")), z.array(z.string())])),
    unk_token: z.string().nullish(),
    ignore_merges: z.boolean().default(false),
  }),
});

type Definition = z.infer<typeof DEFINITION>;
type Fields = Record<string, Field>;

/** A folder's tokenizer as GGUF metadata, with one token for each row of the embedding. */
export function convertTokenizer(
  { path: folder, config, tokenizerFiles }: Source,
  size: number,
): [string, Field][] {
  const files = tokenizerFiles();
  const { data: definition } = DEFINITION.safeParse(files.definition);
  if (!definition) throw cannotHold("a tokenizer that is not byte-pair encoding");
  const { tokens, types } = listTokens(definition, size);
  const steps = [...stepsOf(files.definition.normalizer), ...stepsOf(files.definition.pre_tokenizer)];
  const isByteLevel = steps.some(({ type }) => type === "ByteLevel");
  const fields: Fields = {
    ...(isByteLevel ? bytePairs(definition, steps) : sentencePiece(definition, steps, tokens)),
    "tokenizer.ggml.tokens": field.texts(tokens),
    "tokenizer.ggml.token_type": field.integers(types),
  };

  for (const role of SPECIALS) {
    const named = specialToken(files.settings, `${role}_token`);
    const ids = [tokens.findIndex((token) => token === named), config[`${role}_token_id`]].flat();
    const id = ids.find((candidate) => typeof candidate === "number" && candidate >= 0 && candidate < size);
    if (id !== undefined) fields[SPECIAL_KEYS[role]] = field.count(Number(id));
  }
  // What the tokenizer really adds, which its settings may not say.
  const wrapped = createTokenizer(files, folder).encode("a");
  const isSpecial = (id = -1) => types[id] === PIECE_TYPE.control;
  fields["tokenizer.ggml.add_bos_token"] = field.flag(isSpecial(wrapped[0]));
  fields["tokenizer.ggml.add_eos_token"] = field.flag(isSpecial(wrapped.at(-1)));

  const template = files.settings.chat_template;
  if (typeof template === "string") fields["tokenizer.chat_template"] = field.text(template);
  return Object.entries(fields);
}

function listTokens({ model, added_tokens: added }: Definition, size: number) {
  const tokens = range(size).map((id) => `[PAD${id}]`);
  const types = tokens.map(() => PIECE_TYPE.unused);
  const put = (id: number, token: string, type: number) => {
    if (!(id in tokens))
      throw cannotHold(`the token id ${id} in a model whose vocabulary has ${size} entries`);
    tokens[id] = token;
    types[id] = token === model.unk_token ? PIECE_TYPE.unknown : type;
  };
  for (const [token, id] of Object.entries(model.vocab)) {
    put(id, token, /^<0x[0-9A-F]{2}>$/.test(token) ? PIECE_TYPE.byte : PIECE_TYPE.normal);
  }
  for (const { id, content, special } of added)
    put(id, content, special ? PIECE_TYPE.control : PIECE_TYPE.userDefined);
  return { tokens, types };
}

/** A normalizer or pre-tokenizer, with its sequences flattened. */
function stepsOf(stage: unknown): JsonObject[] {
  if (!isObject(stage)) return [];
  const inner = stage.normalizers ?? stage.pretokenizers;
  return Array.isArray(inner) ? inner.flatMap(stepsOf) : [stage];
}

/** The settings of the steps that decide where words are cut. llama.cpp composes no accents, so NFC is not one. */
const cutsOf = (steps: JsonObject[]) =>
  JSON.stringify(
    steps
      .filter(({ type }) => type !== "NFC")
      .map((step) => [
        step.type,
        step.pattern,
        step.individual_digits,
        !!step.add_prefix_space,
        step.use_regex ?? true,
      ]),
  );

function bytePairs({ model }: Definition, steps: JsonObject[]): Fields {
  const alike = PRE_TOKENIZERS.filter((known) => cutsOf(known.steps) === cutsOf(steps));
  const known = alike.find(({ ignoresMerges = false }) => ignoresMerges === model.ignore_merges) ?? alike[0];
  if (!known) throw cannotHold("this tokenizer's rule for cutting text into words");
  return {
    "tokenizer.ggml.model": field.text("gpt2"),
    "tokenizer.ggml.pre": field.text(known.names[0]!),
    "tokenizer.ggml.merges": field.texts(model.merges.map((pair) => pair.join(" "))),
  };
}

/** A piece scores higher the earlier a merge makes it. */
function sentencePiece({ model }: Definition, steps: JsonObject[], tokens: string[]): Fields {
  const marksSpaces = (step: JsonObject) => [step.replacement, step.content, step.prepend].includes(SPACE);
  if (steps.length === 0 || !steps.every(marksSpaces)) {
    throw cannotHold("a tokenizer that is neither SentencePiece nor byte-level");
  }
  const ranks = new Map(model.merges.map((pair, rank) => [pair.join(""), rank] as const).reverse());
  const addsSpace = steps.some(
    (step) =>
      step.type === "Prepend" ||
      (step.type === "Metaspace" && step.prepend_scheme !== "never" && step.add_prefix_space !== false),
  );
  return {
    "tokenizer.ggml.model": field.text("llama"),
    "tokenizer.ggml.scores": field.floats(tokens.map((token) => -(ranks.get(token) ?? model.merges.length))),
    "tokenizer.ggml.add_space_prefix": field.flag(addsSpace),
  };
}
