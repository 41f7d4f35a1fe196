/** The Hugging Face name of each part of the model, by its GGUF name. */
const OUTER = { token_embd: "model.embed_tokens", output_norm: "model.norm", output: "lm_head" };

const IN_BLOCK = {
  attn_norm: "input_layernorm",
  attn_q: "self_attn.q_proj",
  attn_k: "self_attn.k_proj",
  attn_v: "self_attn.v_proj",
  attn_output: "self_attn.o_proj",
  attn_q_norm: "self_attn.q_norm",
  attn_k_norm: "self_attn.k_norm",
  ffn_norm: "post_attention_layernorm",
  ffn_gate: "mlp.gate_proj",
  ffn_up: "mlp.up_proj",
  ffn_down: "mlp.down_proj",
};

export const EMBEDDING = "token_embd.weight";
export const HEAD = "output.weight";
/** What each rotary frequency is divided by. It stands for a part of the config, and is not a weight. */
export const ROPE_DIVISORS = "rope_freqs.weight";

function renamer(outer: Map<string, string>, inBlock: Map<string, string>, from: RegExp, to: string) {
  return (name: string): string | undefined => {
    const [, path = "", kind] = /^(.+)\.(weight|bias)$/.exec(name) ?? [];
    const [, block, part = ""] = from.exec(path) ?? [];
    const renamed = block ? inBlock.get(part) : outer.get(path);
    return renamed && `${block ? `${to}.${block}.` : ""}${renamed}.${kind}`;
  };
}

const forwards = (names: Record<string, string>) => new Map(Object.entries(names));
const backwards = (names: Record<string, string>) => new Map(Object.entries(names).map(([a, b]) => [b, a]));

export const hfNameOf = renamer(forwards(OUTER), forwards(IN_BLOCK), /^blk\.(\d+)\.(.+)$/, "model.layers");
export const ggufNameOf = renamer(
  backwards(OUTER),
  backwards(IN_BLOCK),
  /^model\.layers\.(\d+)\.(.+)$/,
  "blk",
);

/**
 * Rotary embeddings pair a head's rows i and i + half in transformers, and rows 2i and 2i + 1 in
 * llama.cpp's llama architecture. So its queries and keys are stored with their rows in another order.
 */
export const isInterleaved = (architecture: string, ggufName: string): boolean =>
  architecture === "llama" && /\.attn_[qk]\./.test(ggufName);

/** Moves whole rows, so it serves quantised types too. */
export function reorderRows(
  bytes: Uint8Array,
  rows: number,
  headSize: number,
  to: "hf" | "gguf",
): Uint8Array {
  const result = new Uint8Array(bytes.length);
  const width = bytes.length / rows;
  for (let row = 0; row < rows; row++) {
    const channel = row % headSize;
    const hfRow = row - channel + (channel >> 1) + (channel & 1) * (headSize / 2);
    const [source, target] = to === "hf" ? [row, hfRow] : [hfRow, row];
    result.set(bytes.subarray(source * width, (source + 1) * width), target * width);
  }
  return result;
}
