/** The metadata key of each special token's id, by its prefix in Hugging Face's settings. */
export const SPECIAL_KEYS = {
  bos: "tokenizer.ggml.bos_token_id",
  eos: "tokenizer.ggml.eos_token_id",
  unk: "tokenizer.ggml.unknown_token_id",
  pad: "tokenizer.ggml.padding_token_id",
};

export type Special = keyof typeof SPECIAL_KEYS;

export const SPECIALS = Object.keys(SPECIAL_KEYS) as Special[];
