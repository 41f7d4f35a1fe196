import { z } from "zod";
import { UserError } from "../../../core/errors";
import { damaged, readExtent } from "../../../formats/bytes";
import type { GgufHeader } from "../../../formats/gguf/file";
import { TENSOR_TYPES } from "../../../formats/gguf/tensor-types";
import type { JsonObject } from "../../../formats/json";
import { precisionOfDtype } from "../../../formats/safetensors";
import { readField } from "./fields";
import { readSpecialIds } from "./read-tokenizer";
import { ropeDivisors } from "./rope";
import { EMBEDDING, ROPE_DIVISORS } from "./tensors";

/** The transformers class of each architecture. Mistral's files say llama. */
const CLASSES = new Map([
  ["llama", "LlamaForCausalLM"],
  ["qwen2", "Qwen2ForCausalLM"],
  ["qwen3", "Qwen3ForCausalLM"],
]);

/** The shortest decimal that is this float32: 1e-5, not 9.999999747e-6. */
const shortest = (value: number) =>
  [6, 7, 8].map((digits) => Number(value.toPrecision(digits))).find((near) => Math.fround(near) === value) ??
  value;

const count = z.int().positive();
/** One size, or a list with one for each block. llama.cpp runs these architectures only if they are equal. */
const sizeOfBlocks = z.union([
  count,
  z
    .array(count)
    .min(1)
    .refine((sizes) => new Set(sizes).size === 1)
    .transform(([size]) => size!),
]);
const float = z.number().positive().transform(shortest);

export function readArchitecture(header: GgufHeader): string {
  if (readField(header, "split.count", z.int().default(1)) > 1) {
    throw new UserError({
      problem: `${header.file} is one part of a split GGUF model.`,
      fix: "Join the parts with `llama-gguf-split --merge`, and use the result.",
    });
  }
  const architecture = readField(header, "general.architecture", z.string());
  if (CLASSES.has(architecture)) return architecture;
  throw new UserError({
    problem: `${header.file} has the architecture ${architecture}, and GGUF is read for ${[...CLASSES.keys()].join(", ")}.`,
    fix: "Use the model's Hugging Face folder.",
  });
}

/** The config.json that transformers would have for this file. */
export async function readConfig(header: GgufHeader, architecture: string, tied: boolean) {
  const read = <Value>(key: string, schema: z.ZodType<Value>) =>
    readField(header, `${architecture}.${key}`, schema);
  const has = (name: string) => header.entries.some((entry) => entry.name === name);
  const embedding = header.entries.find(({ name }) => name === EMBEDDING);
  if (!embedding) throw damaged(header.file, `it has no ${EMBEDDING}`);
  const width = read("embedding_length", count);
  const heads = read("attention.head_count", sizeOfBlocks);
  const headSize = read("attention.key_length", count.default(Math.floor(width / heads)));
  read("rope.dimension_count", z.literal(headSize).optional());
  const isQuantized = header.entries.some(({ type }) => !precisionOfDtype(type));
  const specials = readSpecialIds(header);

  const config = {
    architectures: [CLASSES.get(architecture)],
    model_type: architecture,
    vocab_size: embedding.shape[0],
    hidden_size: width,
    intermediate_size: read("feed_forward_length", sizeOfBlocks),
    num_hidden_layers: read("block_count", count),
    num_attention_heads: heads,
    num_key_value_heads: read("attention.head_count_kv", sizeOfBlocks.default(heads)),
    head_dim: headSize,
    hidden_act: "silu",
    max_position_embeddings: read("context_length", count),
    rms_norm_eps: read("attention.layer_norm_rms_epsilon", float),
    rope_theta: read("rope.freq_base", float.default(10_000)),
    ...(architecture !== "qwen2" && { attention_bias: has("blk.0.attn_q.bias") }),
    ...(architecture === "llama" && { mlp_bias: has("blk.0.ffn_up.bias") }),
    tie_word_embeddings: tied,
    bos_token_id: specials.bos ?? null,
    eos_token_id: specials.eos ?? null,
    torch_dtype: isQuantized ? "float32" : precisionOfDtype(embedding.type),
  };

  const factor = read("rope.scaling.factor", float.optional()) ?? read("rope.scale_linear", float.default(1));
  const type = read("rope.scaling.type", z.enum(["none", "linear", "yarn"]).default("linear"));
  const trained = read("rope.scaling.original_context_length", count.default(config.max_position_embeddings));
  const scaling =
    type === "none" || factor === 1
      ? await scalingOfDivisors(header, config)
      : { rope_type: type, factor, ...(type === "yarn" && { original_max_position_embeddings: trained }) };
  return { ...config, rope_scaling: scaling };
}

/** Llama 3's scaling if it gives the stored divisors, and else LongRoPE's, which can state any. */
async function scalingOfDivisors(header: GgufHeader, config: JsonObject & { head_dim: number }) {
  const entry = header.entries.find(({ name }) => name === ROPE_DIVISORS);
  if (!entry) return null;
  const divisors = [...TENSOR_TYPES[entry.type].decode(await readExtent(entry.extent))].map(shortest);
  if (divisors.length !== config.head_dim / 2 || !divisors.every((divisor) => divisor > 0)) {
    throw damaged(header.file, `${ROPE_DIVISORS} is not ${config.head_dim / 2} positive numbers`);
  }
  const llama3 = {
    rope_type: "llama3",
    factor: Math.max(...divisors),
    low_freq_factor: 1,
    high_freq_factor: 4,
    original_max_position_embeddings: 8192,
  };
  const expected = ropeDivisors({ ...config, rope_scaling: llama3 }, config.head_dim, 8192)!;
  if (expected.every((divisor, pair) => Math.abs(divisor / divisors[pair]! - 1) < 1e-4)) return llama3;
  return {
    rope_type: "longrope",
    factor: 1,
    attention_factor: 1,
    short_factor: divisors,
    long_factor: divisors,
  };
}

/** transformers checks that these fields are floats, so whole numbers need their point. */
export const configText = (config: JsonObject): string =>
  `${JSON.stringify(config, null, 2)}\n`.replace(/("\w*(?:factor|theta|eps)": \d+)(?=,?\n)/g, "$1.0");
