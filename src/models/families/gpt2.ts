import { add, type Expr, split } from "../../graph";
import { count, flag, only, positive, quotient, readFields, size } from "./config";
import { blocksOf, type Family, keepingBlocks } from "./family";
import { activation } from "./parts/activations";
import { causalAttention } from "./parts/attention";
import { decoderNetwork } from "./parts/decoder";
import { block } from "./parts/heads";
import { plainMlp } from "./parts/mlp";
import { layerNorm } from "./parts/norms";
import { learnedPositions } from "./parts/positions";

const FIELDS = {
  vocab_size: size.default(50_257),
  n_positions: size.default(1024),
  n_embd: size.default(768),
  n_layer: count.default(12),
  n_head: count.default(12),
  n_inner: size.nullish(),
  activation_function: activation("gelu_new"),
  layer_norm_epsilon: positive.default(1e-5),
  scale_attn_weights: flag.default(true),
  scale_attn_by_inverse_layer_idx: flag.default(false),
  add_cross_attention: only(false),
  tie_word_embeddings: flag.default(true),
};

const CONV1D = { bias: true, transposed: true };

export const gpt2: Family = (config, names) => {
  const given = readFields(config, FIELDS);
  const { n_embd: width, n_positions: contextLength } = given;
  const headSize = quotient(given, "n_embd", "n_head");
  const norm = layerNorm(given.layer_norm_epsilon);
  const mlp = {
    ...CONV1D,
    width: given.n_inner ?? 4 * width,
    field: "n_inner",
    activate: given.activation_function,
  };
  const scaleOf = (index: number) =>
    (given.scale_attn_weights ? headSize ** -0.5 : 1) /
    (given.scale_attn_by_inverse_layer_idx ? index + 1 : 1);

  const blockOf = (scale: number) =>
    block((scope, input) => {
      const project = (name: string, x: Expr, rows: number) =>
        scope.linear(name, x, rows, { ...CONV1D, role: name });
      const writers = { "attn.c_attn": [headSize, headSize, headSize] };
      const inner =
        headSize * scope.units({ kind: "groups", module: "attn.c_proj", stated: given.n_head, writers });
      const packed = project("attn.c_attn", norm(scope, "ln_1", input), 3 * inner);
      const mixed = causalAttention(split(packed, -1, [inner, inner, inner]), { headSize, scale });
      const hidden = add(input, project("attn.c_proj", mixed, width));
      return add(hidden, plainMlp(scope, norm(scope, "ln_2", hidden), mlp, ["mlp.c_fc", "mlp.c_proj"]));
    });

  return decoderNetwork(config, names, {
    paths: { base: "transformer", embedding: "wte", blocks: "h" },
    vocabularySize: given.vocab_size,
    embeddingWidth: width,
    contextLength,
    tied: given.tie_word_embeddings,
    start: (scope, embedded) => add(embedded, learnedPositions(scope, "wpe", embedded, { contextLength })),
    blocks: blocksOf(given.n_layer, scaleOf, blockOf),
    resizing: { blocks: given.scale_attn_by_inverse_layer_idx ? undefined : keepingBlocks({}, "n_layer") },
    finish: (scope, hidden) => norm(scope, "ln_f", hidden),
  });
};
