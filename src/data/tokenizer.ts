import { existsSync } from "node:fs";
import path from "node:path";
import { Tokenizer as Pipeline } from "@huggingface/tokenizers";
import { messageOf, UserError } from "../core/errors";
import { isObject, type JsonObject, readJsonObject } from "../formats/json";
import type { Tokenizer } from "./dataset";
import { seamCutter } from "./seams";
import { repaired } from "./tokenizer-repairs";

/** The contents of `tokenizer.json` and `tokenizer_config.json`. */
export interface TokenizerFiles {
  definition: JsonObject;
  settings: JsonObject;
}

export function readTokenizerFiles(folder: string): TokenizerFiles {
  const definition = path.join(folder, "tokenizer.json");
  const settings = path.join(folder, "tokenizer_config.json");
  if (!existsSync(definition)) {
    throw new UserError({
      problem: `${folder} has no tokenizer.json, which is needed to read text.`,
      fix: "Download it with the model, or write it with AutoTokenizer's save_pretrained in transformers.",
    });
  }
  return {
    definition: readJsonObject(definition),
    settings: existsSync(settings) ? readJsonObject(settings) : {},
  };
}

export const loadTokenizer = async (folder: string): Promise<Tokenizer> =>
  createTokenizer(readTokenizerFiles(folder), folder);

/** The text of a special token, such as `pad_token`, in either of the ways that settings spell it. */
export function specialToken(settings: JsonObject, key: string): string | undefined {
  const token = settings[key];
  const content = isObject(token) ? token.content : token;
  return typeof content === "string" ? content : undefined;
}

function chatOf(settings: JsonObject): Tokenizer["chat"] {
  const given = settings.chat_template;
  const named = Array.isArray(given) ? given.filter(isObject) : [];
  const template = named.find(({ name }) => name === "default")?.template ?? given;
  if (typeof template !== "string") return undefined;
  const keys = Object.keys(settings).filter((key) => key.endsWith("_token") && specialToken(settings, key));
  return {
    template,
    specialTokens: Object.fromEntries(keys.map((key) => [key, specialToken(settings, key)])),
  };
}

const isSentencePiece = (model: unknown) =>
  isObject(model) &&
  model.type === "BPE" &&
  model.byte_fallback &&
  !model.ignore_merges &&
  !model.end_of_word_suffix;

/** These tokenizers take a whole file as one word. Short pieces repeat, and so come from the library's cache. */
function encodeInPieces(model: NonNullable<Pipeline["model"]>): void {
  const cut = seamCutter(model.tokens_to_ids.keys());
  const encode = model.encode.bind(model);
  model.encode = (words) => encode(words.flatMap(cut));
}

/** `origin` names the model in errors. */
export function createTokenizer({ definition, settings }: TokenizerFiles, origin: string): Tokenizer {
  let pipeline: Pipeline;
  try {
    pipeline = new Pipeline(repaired(definition), settings);
  } catch (error) {
    throw new UserError({
      problem: `The tokenizer of ${origin} cannot be read: ${messageOf(error)}.`,
      fix: "Download it again, or save it again with transformers.",
    });
  }
  if (isSentencePiece(definition.model)) encodeInPieces(pipeline.model!);
  const idOf = (token: string) => pipeline.token_to_id(token) ?? pipeline.model!.unk_token_id!;
  const wrap = (first: string[], second?: string[]) =>
    pipeline.post_processor?.(first, second ?? null, true) ?? { tokens: [...first, ...(second ?? [])] };
  const padToken = specialToken(settings, "pad_token") ?? specialToken(settings, "eos_token");

  return {
    chat: chatOf(settings),
    padId:
      [padToken, "[PAD]", "<pad>"].map((token) => pipeline.token_to_id(token ?? "")).find(Number.isInteger) ??
      0,
    encode: (text, { specialTokens = true } = {}) =>
      pipeline.encode(text, { add_special_tokens: specialTokens }).ids,
    decode: (ids) => (ids.length ? pipeline.decode([...ids], { clean_up_tokenization_spaces: false }) : ""),
    encodeRow(texts, maxLength) {
      const [first = [], second = []] = texts.map((text) => pipeline.tokenize(text));
      const isPair = texts.length > 1;
      const room = maxLength - wrap([], isPair ? [] : undefined).tokens.length;
      if (room < texts.length) {
        throw new UserError({
          problem: `A sequence length of ${maxLength} leaves no room for text beside the special tokens.`,
          fix: "Choose a longer one.",
        });
      }
      const [shorter, longer] = first.length > second.length ? [second, first] : [first, second];
      shorter.splice(Math.floor(room / 2));
      longer.splice(room - shorter.length);
      const { tokens, token_type_ids: typeIds } = wrap(first, isPair ? second : undefined);
      return { ids: tokens.map(idOf), typeIds: typeIds ?? tokens.map(() => 0) };
    },
  };
}
