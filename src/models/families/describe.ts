import { type Config, isConfig } from "./config";

type Fact = string | number | boolean;

export interface ConfigDescription {
  family: string;
  facts: Record<string, Fact>;
}

/** The dotted paths at which configs keep each fact, likeliest first. */
const SPELLINGS: Record<string, string[]> = {
  architecture: ["architectures.0"],
  blocks: ["num_hidden_layers", "n_layer", "num_layers", "n_layers", "encoder_layers"],
  width: ["hidden_size", "n_embd", "d_model", "dim"],
  mlpWidth: ["intermediate_size", "n_inner", "ffn_dim", "d_ff", "hidden_dim"],
  heads: ["num_attention_heads", "n_head", "num_heads", "n_heads"],
  keyValueHeads: ["num_key_value_heads", "num_kv_heads"],
  headSize: ["head_dim", "d_kv"],
  experts: ["num_local_experts", "num_experts", "n_routed_experts"],
  expertsPerToken: ["num_experts_per_tok"],
  stateSize: ["state_size", "d_state"],
  activation: ["hidden_activation", "hidden_act", "activation_function"],
  vocabulary: ["vocab_size"],
  contextLength: ["max_position_embeddings", "n_positions", "max_seq_len"],
  rope: ["rope_scaling.rope_type", "rope_scaling.type", "rope_parameters.rope_type"],
  imageSize: ["image_size"],
  patchSize: ["patch_size"],
  tiedEmbeddings: ["tie_word_embeddings"],
  dtype: ["dtype", "torch_dtype"],
  quantization: ["quantization_config.quant_method"],
};

const valueAt = (config: unknown, path: string): unknown =>
  path
    .split(".")
    .reduce((value, key) => (value instanceof Object ? Reflect.get(value, key) : undefined), config);

const isFact = (value: unknown): value is Fact => ["string", "number", "boolean"].includes(typeof value);

/** What a config states about its model, whether or not the family is supported. It never throws. */
export function describeConfig(config: Config): ConfigDescription {
  const sources = [config, config.text_config].filter(isConfig);
  const facts: Record<string, Fact> = {};
  for (const [name, paths] of Object.entries(SPELLINGS)) {
    const fact = sources.flatMap((source) => paths.map((path) => valueAt(source, path))).find(isFact);
    if (fact !== undefined) facts[name] = fact;
  }
  if (isConfig(config.id2label)) facts.classes = Object.keys(config.id2label).length;
  return { family: typeof config.model_type === "string" ? config.model_type : "unknown", facts };
}
