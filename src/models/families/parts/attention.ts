import {
  add,
  concat,
  equal,
  type Expr,
  foreign,
  greater,
  lengthOf,
  less,
  matmul,
  mul,
  or,
  reshape,
  scalar,
  slice,
  softmax,
  sub,
  transpose,
  unsqueeze,
  vector,
  where,
  withShortcut,
} from "../../../graph";
import { attribute } from "../../../runtime/onnx-schema";
import { softCap } from "./activations";
import { countUpTo, positions } from "./positions";
import { type Rope, rotate, type Rotation, rotationAt, rotationOf } from "./rope";
import { exportedAs, type Sequence } from "./sequence";

/** Queries, keys and values, each [batch, tokens, its heads * headSize]. Keys may have fewer heads. */
export type Projections = readonly [query: Expr, key: Expr, value: Expr];

export interface Attention {
  headSize: number;
  /** Multiplies the scores. By default 1 / sqrt(headSize). */
  scale?: number;
}

export interface CausalAttention extends Attention {
  rope?: Rope;
  /** How many tokens a query sees, itself included. */
  window?: number | null;
  scoreCap?: number | null;
}

/** Added to a score to hide its key. It is finite, so a row with nothing to see gives no NaN. */
const HIDDEN = -1e30;

export const splitHeads = (x: Expr, headSize: number): Expr =>
  reshape(x, [...x.shape.slice(0, 2), -1, headSize]);

/** Attention in plain operators. `adjust` maps scores of shape [batch, heads, queries, keys]. */
function attend(
  [query, key, value]: Projections,
  { headSize, scale = headSize ** -0.5 }: Attention,
  adjust: (scores: Expr) => Expr,
  rotation?: Rotation,
  withPast = (_kind: "key" | "value", x: Expr) => x,
) {
  const [batch, tokens] = query.shape as [number, number];
  const byHead = (x: Expr) => transpose(splitHeads(x, headSize), [0, 2, 1, 3]);
  const placed = (x: Expr) => (rotation ? rotate(byHead(x), rotation) : byHead(x));
  // The queries of the heads that share a key are stacked, so keys and values need no copies.
  const stacked = (x: Expr) => reshape(x, [batch, lengthOf(key, -1) / headSize, -1, lengthOf(x, -1)]);
  const unstacked = (x: Expr) => reshape(x, [batch, -1, tokens, lengthOf(x, -1)]);

  const scores = matmul(stacked(mul(placed(query), scale)), withPast("key", placed(key)), {
    transposeB: true,
  });
  const weights = softmax(adjust(unstacked(scores)));
  const mixed = unstacked(matmul(stacked(weights), withPast("value", byHead(value))));
  return { output: reshape(transpose(mixed, [0, 2, 1, 3]), query.shape), weights };
}

/** Every token sees all those where `mask` (float32 [batch, tokens]) is 1. */
export function bidirectionalAttention(projections: Projections, attention: Attention, mask?: Expr): Expr {
  const bias = mask && reshape(mul(sub(1, mask), HIDDEN), [lengthOf(mask, 0), 1, 1, -1]);
  return attend(projections, attention, (scores) => (bias ? add(scores, bias) : scores)).output;
}

/** Every token sees itself and those before it. */
export const causalAttention = (projections: Projections, attention: CausalAttention): Expr =>
  exportedAs(fromTheStart(projections, attention), (sequence) =>
    continuing(sequence, projections, attention),
  );

/** Keys and values are cached as [batch, their heads, tokens, headSize]. */
function continuing(sequence: Sequence, projections: Projections, attention: CausalAttention): Expr {
  const { past, mask } = sequence;
  const { rope, window, scoreCap } = attention;
  const keys = countUpTo(lengthOf(mask, 1));
  const lag = sub(unsqueeze(slice(keys, 0, past), 1), keys);
  const outOfReach = window ? or(less(lag, 0), greater(lag, window - 1)) : less(lag, 0);
  const isPadding = equal(reshape(mask, [lengthOf(mask, 0), 1, 1, -1]), 0);
  const bias = where(or(outOfReach, isPadding), HIDDEN, 0);

  function withPast(kind: "key" | "value", x: Expr): Expr {
    if (past === 0) return x;
    const all = concat([sequence.recall(kind, x.shape.with(2, past)), x], 2);
    sequence.keep(kind, all);
    return all;
  }
  const adjust = (scores: Expr) => add(softCap(scores, scoreCap), bias);
  return attend(projections, attention, adjust, rope && rotationAt(rope, sequence.positions), withPast)
    .output;
}

/** Padding on the right needs no mask. */
function fromTheStart(projections: Projections, attention: CausalAttention): Expr {
  const { headSize, rope, scoreCap } = attention;
  const tokens = lengthOf(projections[0], 1);
  const rotation = rope && rotationOf(rope, tokens);
  const lag = sub(unsqueeze(positions(tokens), 1), positions(tokens));
  const bias = where(or(less(lag, 0), greater(lag, (attention.window ?? tokens) - 1)), HIDDEN, 0);
  const adjust = (scores: Expr) => add(softCap(scores, scoreCap), bias);
  const { output, weights } = attend(projections, attention, adjust, rotation);
  // The kernel's own demands.
  const fits = rotation ? headSize % 16 === 0 && lengthOf(rotation[0], 1) % 8 === 0 : headSize % 8 === 0;
  if (!fits) return output;
  return withShortcut(output, {
    expr: groupQueryKernel(projections, attention, rotation),
    bypasses: weights,
  });
}

function groupQueryKernel(
  [query, key, value]: Projections,
  { headSize, scale = headSize ** -0.5, window, scoreCap }: CausalAttention,
  rotation?: Rotation,
): Expr {
  const [batch, tokens] = query.shape as [number, number];
  const keyHeads = lengthOf(key, -1) / headSize;
  const cache = { dtype: key.dtype, shape: [batch, keyHeads, tokens, headSize] };
  const lastPositions = vector(new Int32Array(batch).fill(tokens - 1), "int32");
  const kernel = {
    opType: "GroupQueryAttention",
    domain: "com.microsoft",
    attributes: [
      attribute.int("num_heads", lengthOf(query, -1) / headSize),
      attribute.int("kv_num_heads", keyHeads),
      attribute.float("scale", scale),
      attribute.float("softcap", scoreCap ?? 0),
      attribute.int("local_window_size", window && window < tokens ? window : -1),
      attribute.int("do_rotary", rotation !== undefined),
    ],
    omittedInputs: [3, 4], // There are no past keys or values.
  };
  const inputs = [query, key, value, lastPositions, scalar(tokens, "int32"), ...(rotation ?? [])];
  return foreign(kernel, inputs, [query, cache, cache])[0]!;
}
