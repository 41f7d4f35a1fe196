import { range } from "../../../core/collections";
import { add, type Expr, lengthOf, reshape } from "../../../graph";
import type { Scope } from "../../scope";
import {
  type Config,
  count,
  flag,
  listOf,
  ofLength,
  oneOf,
  positive,
  quotient,
  readFields,
  size,
} from "../config";
import type { LlamaSizes, Step } from "../family";
import { activation } from "./activations";
import { type CausalAttention, causalAttention, splitHeads } from "./attention";
import type { Decoder } from "./decoder";
import { block } from "./heads";
import { type Norm, rmsNorm } from "./norms";

// What Llama's many descendants have in common: field names, module names and the attention layer.

const LLAMA_FIELDS = {
  vocab_size: size.default(32_000),
  hidden_size: size.default(4096),
  intermediate_size: size.default(11_008),
  num_hidden_layers: count.default(32),
  num_attention_heads: count.default(32),
  num_key_value_heads: count.nullish(),
  head_dim: size.nullish(),
  hidden_act: activation("silu"),
  max_position_embeddings: size.default(2048),
  rms_norm_eps: positive.default(1e-6),
  tie_word_embeddings: flag.default(false),
};

/** `defaults` are the family's, where they differ from Llama's. */
export function readLlamaStyle(config: Config, defaults: Config = {}, normOptions?: { offset: number }) {
  const given = Object.entries(config).filter(([, value]) => value !== undefined);
  const fields = readFields({ ...defaults, ...Object.fromEntries(given) }, LLAMA_FIELDS);
  const { num_attention_heads: heads, max_position_embeddings: contextLength } = fields;
  const keyHeads = fields.num_key_value_heads ?? heads;
  quotient({ ...fields, num_key_value_heads: keyHeads }, "num_attention_heads", "num_key_value_heads");
  const headSize = fields.head_dim ?? quotient(fields, "hidden_size", "num_attention_heads");
  const norm = rmsNorm(fields.rms_norm_eps, normOptions);
  const sizes: LlamaSizes = {
    width: fields.hidden_size,
    heads,
    keyHeads,
    headSize,
    epsilon: fields.rms_norm_eps,
    gainOffset: normOptions?.offset ?? 0,
    headsDivideWidth: /^(llama|gemma)/.test(String(config.model_type)),
  };
  return {
    depth: fields.num_hidden_layers,
    norm,
    attention: { heads, keyHeads, headSize },
    mlp: { width: fields.intermediate_size, activate: fields.hidden_act },
    rope: { headSize, contextLength },
    sizes,
    decoder: {
      paths: { base: "model", embedding: "embed_tokens", blocks: "layers" },
      vocabularySize: fields.vocab_size,
      embeddingWidth: fields.hidden_size,
      contextLength,
      tied: fields.tie_word_embeddings,
      resizing: { llama: sizes },
      finish: (scope, hidden) => norm(scope, "norm", hidden),
    } satisfies Omit<Decoder, "blocks">,
  };
}

/** Whether each block has a sliding window: as `layer_types` says, or else as `usual` does. */
export function readSliding(config: Config, depth: number, usual: (index: number) => boolean): boolean[] {
  const { layer_types } = readFields(config, {
    layer_types: listOf(oneOf(["full_attention", "sliding_attention"])).nullish(),
  });
  if (!layer_types) return range(depth).map(usual);
  return ofLength("layer_types", layer_types, depth, "block").map((type) => type === "sliding_attention");
}

/** The inverse of `readSliding`. */
export const layerTypes = (sliding: readonly unknown[]): string[] =>
  sliding.map((slides) => (slides ? "sliding_attention" : "full_attention"));

export interface SelfAttention extends CausalAttention {
  heads: number;
  keyHeads: number;
  bias?: boolean;
  /** By default, as `bias`. */
  outputBias?: boolean;
  /** Applied to each head's queries and keys, before they are rotated. */
  headNorm?: Norm;
}

export function selfAttention(scope: Scope, x: Expr, attention: SelfAttention): Expr {
  const { heads, keyHeads, headSize, bias, outputBias = bias, headNorm } = attention;
  const writers = { q_proj: [(heads / keyHeads) * headSize], k_proj: [headSize], v_proj: [headSize] };
  const groups = scope.units({ kind: "groups", module: "o_proj", stated: keyHeads, writers });
  const project = (name: keyof typeof writers) => scope.linear(name, x, groups * writers[name][0]!, { bias });
  const normed = (name: string, y: Expr) =>
    headNorm ? reshape(headNorm(scope, name, splitHeads(y, headSize)), y.shape) : y;
  const query = normed("q_norm", project("q_proj"));
  const key = normed("k_norm", project("k_proj"));
  const mixed = causalAttention([query, key, project("v_proj")], attention);
  return scope.linear("o_proj", mixed, lengthOf(x, -1), { bias: outputBias });
}

type Sublayer = (scope: Scope, x: Expr) => Expr;

/** Two residual sublayers, each after a norm. `attend` is built in `self_attn`, and `feed` in the block. */
export const preNormBlock = (norm: Norm, attend: Sublayer, feed: Sublayer): Step =>
  block((scope, input) => {
    const hidden = add(input, attend(scope.in("self_attn"), norm(scope, "input_layernorm", input)));
    return add(hidden, feed(scope, norm(scope, "post_attention_layernorm", hidden)));
  });
