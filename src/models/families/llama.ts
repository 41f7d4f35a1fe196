import { range } from "../../core/collections";
import { type Config, count, flag, listOf, natural, ofLength, readFields, size } from "./config";
import { blocksOf, type Family, keepingBlocks } from "./family";
import { decoderNetwork } from "./parts/decoder";
import { layerTypes, preNormBlock, readLlamaStyle, readSliding, selfAttention } from "./parts/llama-style";
import { gatedMlp } from "./parts/mlp";
import { readRope } from "./parts/rope-config";

/** How a relative departs from Llama. */
interface Traits {
  attentionBias?: boolean;
  outputBias?: boolean;
  mlpBias?: boolean;
  normsHeads?: boolean;
  theta?: number;
  /** By block. */
  windows?: readonly (number | null)[];
  rotates?: readonly boolean[];
}

const relative =
  (defaults: Config, traitsOf: (config: Config, depth: number) => Traits): Family =>
  (config, names) => {
    const { depth, norm, ...parts } = readLlamaStyle(config, defaults);
    const traits = traitsOf(config, depth);
    const rope = readRope(config, { ...parts.rope, theta: traits.theta });
    const mlp = { ...parts.mlp, bias: traits.mlpBias };
    const attention = {
      ...parts.attention,
      bias: traits.attentionBias,
      outputBias: traits.outputBias,
      headNorm: traits.normsHeads ? norm : undefined,
    };
    const blocks = blocksOf(
      depth,
      (index) => ({ window: traits.windows?.[index], rotates: traits.rotates?.[index] ?? true }),
      ({ window, rotates }) =>
        preNormBlock(
          norm,
          (scope, x) => selfAttention(scope, x, { ...attention, window, rope: rotates ? rope : undefined }),
          (scope, x) => gatedMlp(scope.in("mlp"), x, mlp),
        ),
    );
    const lists = {
      ...(traits.windows?.some((window) => window !== traits.windows![0]) && {
        layer_types: layerTypes(traits.windows),
      }),
      ...(traits.rotates && { no_rope_layers: traits.rotates.map(Number) }),
    };
    const resizing = { llama: parts.sizes, blocks: keepingBlocks(lists) };
    return decoderNetwork(config, names, { ...parts.decoder, blocks, resizing });
  };

function readBiases(config: Config) {
  const given = readFields(config, { attention_bias: flag.default(false), mlp_bias: flag.default(false) });
  return { attentionBias: given.attention_bias, mlpBias: given.mlp_bias };
}

/** Llama 1 to 3, SmolLM and SmolLM2. */
export const llama = relative({}, readBiases);

export const mistral = relative(
  { intermediate_size: 14_336, num_key_value_heads: 8, max_position_embeddings: 131_072 },
  (config, depth) => {
    const { sliding_window } = readFields(config, { sliding_window: size.nullable().default(4096) });
    return {
      windows: readSliding(config, depth, () => true).map((slides) => (slides ? sliding_window : null)),
    };
  },
);

const QWEN_DEFAULTS = {
  vocab_size: 151_936,
  intermediate_size: 22_016,
  num_key_value_heads: 32,
  max_position_embeddings: 32_768,
};

function readQwenWindows(config: Config, depth: number) {
  if (!readFields(config, { use_sliding_window: flag.default(false) }).use_sliding_window) {
    return readSliding(config, depth, () => false).map(() => null);
  }
  const { sliding_window, max_window_layers } = readFields(config, {
    sliding_window: size.nullable().default(4096),
    max_window_layers: natural.default(28),
  });
  const sliding = readSliding(config, depth, (index) => index >= max_window_layers);
  return sliding.map((slides) => (slides ? sliding_window : null));
}

export const qwen2 = relative(QWEN_DEFAULTS, (config, depth) => ({
  attentionBias: true,
  outputBias: false,
  windows: readQwenWindows(config, depth),
}));

export const qwen3 = relative({ ...QWEN_DEFAULTS, head_dim: 128 }, (config, depth) => ({
  attentionBias: readBiases(config).attentionBias,
  normsHeads: true,
  windows: readQwenWindows(config, depth),
}));

export const smolLm3 = relative(
  {
    vocab_size: 128_256,
    hidden_size: 2048,
    num_hidden_layers: 36,
    num_attention_heads: 16,
    num_key_value_heads: 4,
    max_position_embeddings: 32_768,
    tie_word_embeddings: true,
  },
  (config, depth) => {
    const given = readFields(config, {
      no_rope_layers: listOf(natural).nullish(),
      no_rope_layer_interval: count.default(4),
      use_sliding_window: flag.default(false),
      sliding_window: size.nullable().default(null),
    });
    // Despite its name, no_rope_layers has a 1 for each block that does rotate.
    const rotates = given.no_rope_layers
      ? ofLength("no_rope_layers", given.no_rope_layers.slice(0, depth), depth, "block").map(Boolean)
      : range(depth).map((index) => (index + 1) % given.no_rope_layer_interval !== 0);
    const sliding = readSliding(config, depth, (index) => given.use_sliding_window && !rotates[index]);
    const windows = sliding.map((slides) => (slides ? given.sliding_window : null));
    return { ...readBiases(config), theta: 2_000_000, rotates, windows };
  },
);
