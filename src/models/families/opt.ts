import { add, type Expr } from "../../graph";
import type { Scope } from "../scope";
import { count, flag, quotient, readFields, size } from "./config";
import { type Family, repeated } from "./family";
import { activation } from "./parts/activations";
import { causalAttention } from "./parts/attention";
import { decoderNetwork } from "./parts/decoder";
import { block, KEPT } from "./parts/heads";
import { plainMlp } from "./parts/mlp";
import { layerNorm, plainLayerNorm } from "./parts/norms";
import { learnedPositions } from "./parts/positions";

const FIELDS = {
  vocab_size: size.default(50_272),
  hidden_size: size.default(768),
  word_embed_proj_dim: size.nullish(),
  ffn_dim: size.default(3072),
  num_hidden_layers: count.default(12),
  num_attention_heads: count.default(12),
  max_position_embeddings: size.default(2048),
  activation_function: activation("relu"),
  do_layer_norm_before: flag.default(true),
  _remove_final_layer_norm: flag.default(false),
  enable_bias: flag.default(true),
  layer_norm_elementwise_affine: flag.default(true),
  tie_word_embeddings: flag.default(true),
};

export const opt: Family = (config, names) => {
  const given = readFields(config, FIELDS);
  const { hidden_size: width, max_position_embeddings: contextLength, enable_bias: bias } = given;
  const headSize = quotient(given, "hidden_size", "num_attention_heads");
  const embeddingWidth = given.word_embed_proj_dim ?? width;
  const norm = (given.layer_norm_elementwise_affine ? layerNorm : plainLayerNorm)(1e-5);
  const mlp = { width: given.ffn_dim, field: "ffn_dim", activate: given.activation_function, bias };

  function attend(scope: Scope, x: Expr): Expr {
    const writers = { q_proj: [headSize], k_proj: [headSize], v_proj: [headSize] };
    const heads = scope.units({ kind: "groups", module: "out_proj", stated: width / headSize, writers });
    const project = (name: string) => scope.linear(name, x, heads * headSize, { bias });
    const mixed = causalAttention([project("q_proj"), project("k_proj"), project("v_proj")], { headSize });
    return scope.linear("out_proj", mixed, width, { bias });
  }

  const layer = block((scope, input) => {
    const residual = (name: string, x: Expr, sublayer: (x: Expr) => Expr) =>
      given.do_layer_norm_before
        ? add(x, sublayer(norm(scope, name, x)))
        : norm(scope, name, add(x, sublayer(x)));
    const hidden = residual("self_attn_layer_norm", input, (x) => attend(scope.in("self_attn"), x));
    return residual("final_layer_norm", hidden, (x) => plainMlp(scope, x, mlp, ["fc1", "fc2"]));
  });

  const resized = (scope: Scope, name: string, x: Expr, rows: number) =>
    embeddingWidth === width ? x : scope.linear(name, x, rows, KEPT);

  return decoderNetwork(config, names, {
    paths: { base: "model", embedding: "decoder.embed_tokens", blocks: "decoder.layers" },
    vocabularySize: given.vocab_size,
    embeddingWidth,
    contextLength,
    tied: given.tie_word_embeddings,
    start(scope, embedded) {
      const x = resized(scope, "decoder.project_in", embedded, width);
      return add(x, learnedPositions(scope, "decoder.embed_positions", x, { contextLength, offset: 2 }));
    },
    blocks: repeated(given.num_hidden_layers, layer),
    finish(scope, hidden) {
      const isNormed = given.do_layer_norm_before && !given._remove_final_layer_norm;
      const x = isNormed ? norm(scope, "decoder.final_layer_norm", hidden) : hidden;
      return resized(scope, "decoder.project_out", x, embeddingWidth);
    },
  });
};
