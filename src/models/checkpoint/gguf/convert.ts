import { mapValues, range } from "../../../core/collections";
import { rawBytes, tensor } from "../../../core/tensor";
import { isGgufType } from "../../../formats/gguf/tensor-types";
import { type Field, field } from "../../../formats/gguf/values";
import type { JsonObject } from "../../../formats/json";
import { flag, positive, readFields, size } from "../../families/config";
import { type Source, type StoredTensor, tensorsOf } from "../source";
import { convertTokenizer } from "./convert-tokenizer";
import { cannotHold } from "./fields";
import { ropeDivisors, ropeSettings } from "./rope";
import { EMBEDDING, ggufNameOf, HEAD, ROPE_DIVISORS } from "./tensors";
import type { GgufContents } from "./write";

/** llama.cpp's architecture for each `model_type`. */
const ARCHITECTURES = new Map<unknown, string>([
  ["llama", "llama"],
  ["mistral", "llama"],
  ["qwen2", "qwen2"],
  ["qwen3", "qwen3"],
]);

export const hasGgufArchitecture = (config: JsonObject): boolean => ARCHITECTURES.has(config.model_type);

/** A Hugging Face folder as the contents of a GGUF file. */
export function convertToGguf(source: Source): GgufContents {
  const { architecture, headSize, tensors, sizes, longest } = convertSizes(source);
  const rope = convertRope(source.config, architecture, headSize, longest);
  if (rope.divisors) tensors.set(ROPE_DIVISORS, constant(ROPE_DIVISORS, rope.divisors));
  const metadata = new Map([
    ["general.architecture", field.text(architecture)],
    ["general.quantization_version", field.count(2)],
    ...under(architecture, { ...sizes, ...rope.fields }),
    ...convertTokenizer(source, tensors.get(EMBEDDING)!.shape[0]!),
  ]);
  return { architecture, headSize, metadata, tensors };
}

/** A model that was cut to other sizes. If it came from a GGUF file, all else stays as that file had it. */
export function convertResized(source: Source, original?: GgufContents): GgufContents {
  if (!original) return { ...convertToGguf(source), isResized: true };
  const { architecture, headSize, tensors, sizes } = convertSizes(source);
  const divisors = original.tensors.get(ROPE_DIVISORS);
  if (divisors) tensors.set(ROPE_DIVISORS, divisors);
  const metadata = new Map([
    ...keptMetadata(original, architecture, Number(source.config.num_hidden_layers)),
    ["general.architecture", field.text(architecture)],
    ...under(architecture, sizes),
  ]);
  return { architecture, headSize, metadata, tensors, isResized: true };
}

/** Without the lists that have an entry for each block, if the number of blocks has changed. */
function keptMetadata(original: GgufContents, architecture: string, depth: number): [string, Field][] {
  const prefix = `${original.architecture}.`;
  const before = original.metadata.get(`${prefix}block_count`)!.value;
  return [...original.metadata].flatMap(([key, given]): [string, Field][] => {
    if (!key.startsWith(prefix)) return [[key, given]];
    const isStale = depth !== before && Array.isArray(given.value) && given.value.length === before;
    return isStale ? [] : [[`${architecture}.${key.slice(prefix.length)}`, given]];
  });
}

const under = (architecture: string, fields: Record<string, Field>) =>
  Object.entries(fields).map(([key, value]) => [`${architecture}.${key}`, value] as const);

function convertSizes(source: Source) {
  const { config } = source;
  let architecture = ARCHITECTURES.get(config.model_type)!;
  const activation = config.hidden_act ?? "silu";
  if (activation !== "silu") throw cannotHold(`the activation ${JSON.stringify(activation)}`);
  const given = readFields(config, {
    hidden_size: size,
    intermediate_size: size,
    num_hidden_layers: size,
    num_attention_heads: size,
    num_key_value_heads: size.nullish(),
    max_position_embeddings: size.default(2048),
    rms_norm_eps: positive.default(1e-6),
    tie_word_embeddings: flag.default(false),
    sliding_window: size.nullish(),
  });
  const tensors = renameTensors(source, architecture, given.tie_word_embeddings);
  const [embedding, queries] = [EMBEDDING, "blk.0.attn_q.weight"].map((name) => tensors.get(name));
  if (!embedding || !queries) throw cannotHold("a model without its embedding and blocks");
  const vocabularySize = embedding.shape[0]!;
  const headSize = queries.shape[0]! / given.num_attention_heads;
  if (architecture === "qwen2" && queries.shape[0] !== given.hidden_size) {
    // llama.cpp's qwen2 needs heads that fill the model's width. Its llama does not, and takes the same biases.
    architecture = "llama";
    for (const block of range(given.num_hidden_layers)) {
      const name = `blk.${block}.attn_output.bias`;
      tensors.set(name, constant(name, range(given.hidden_size).fill(0)));
    }
  }
  // llama.cpp has no sliding window for these architectures. Within one window, that makes no difference.
  const slides = config.model_type === "mistral" || config.use_sliding_window === true;
  const contextLength = Math.min(given.max_position_embeddings, (slides && given.sliding_window) || Infinity);

  const counts = {
    vocab_size: vocabularySize,
    block_count: given.num_hidden_layers,
    context_length: contextLength,
    embedding_length: given.hidden_size,
    feed_forward_length: given.intermediate_size,
    "attention.head_count": given.num_attention_heads,
    "attention.head_count_kv": given.num_key_value_heads ?? given.num_attention_heads,
    "attention.key_length": headSize,
    "attention.value_length": headSize,
    "rope.dimension_count": headSize,
  };
  const sizes: Record<string, Field> = {
    ...mapValues(counts, field.count),
    "attention.layer_norm_rms_epsilon": field.float(given.rms_norm_eps),
  };
  return { architecture, headSize, tensors, sizes, longest: given.max_position_embeddings };
}

function renameTensors(source: Source, architecture: string, tied: boolean): Map<string, StoredTensor> {
  const tensors = new Map<string, StoredTensor>();
  for (const stored of tensorsOf(source)) {
    if (stored.name.endsWith(".rotary_emb.inv_freq")) continue; // Follows from the config.
    const name = ggufNameOf(stored.name);
    if (!name || !isGgufType(stored.dtype) || (architecture === "qwen3" && name.endsWith(".bias"))) {
      throw cannotHold(`the ${stored.dtype} tensor ${stored.name}`);
    }
    tensors.set(name, stored);
  }
  const head = tensors.get(HEAD);
  if (tied && head) {
    tensors.delete(HEAD);
    if (!tensors.has(EMBEDDING)) tensors.set(EMBEDDING, head);
  }
  return tensors;
}

function convertRope(config: JsonObject, architecture: string, headSize: number, contextLength: number) {
  const {
    rope_type: type,
    rope_theta: theta,
    factor,
    original_max_position_embeddings: trained,
    ...rest
  } = ropeSettings(config);
  const fields: Record<string, Field> = { "rope.freq_base": field.float(Number(theta)) };
  const divisors = ropeDivisors(config, headSize, contextLength);
  if (divisors && type === "default") return { fields };
  const isPlainYarn = type === "yarn" && factor && Object.keys(rest).every((key) => key === "type");
  if (isPlainYarn || (divisors && type === "linear")) {
    fields["rope.scaling.type"] = field.text(isPlainYarn ? "yarn" : "linear");
    fields["rope.scaling.factor"] = field.float(Number(factor));
    if (isPlainYarn)
      fields["rope.scaling.original_context_length"] = field.count(Number(trained ?? contextLength));
    return { fields };
  }
  if (divisors && architecture === "llama") return { fields, divisors };
  throw cannotHold(`this model's rotary scaling, of type ${JSON.stringify(type)}`);
}

function constant(name: string, values: number[]): StoredTensor {
  const shape = [values.length];
  return {
    name,
    shape,
    dtype: "F32",
    read: async () => tensor(shape, values),
    async *bytes() {
      yield rawBytes(tensor(shape, values));
    },
  };
}
