import {
  exp,
  type Expr,
  gatherElements,
  lengthOf,
  logSoftmax,
  mul,
  neg,
  reshape,
  slice,
  sub,
  sum,
  unsqueeze,
} from "../graph";

// Each gives one loss a position: the shape of the logits without their last axis.

/** −log softmax(logits)[label], for int32 labels. */
export const crossEntropy = (logits: Expr, labels: Expr): Expr =>
  neg(reshape(gatherElements(logSoftmax(logits), unsqueeze(labels, -1), -1), labels.shape));

/** For [batch, tokens] ids, the [batch, tokens - 1] losses of predicting each token from those before it. */
export const nextTokenLoss = (logits: Expr, ids: Expr): Expr =>
  crossEntropy(slice(logits, 1, 0, lengthOf(ids, 1) - 1), slice(ids, 1, 1));

/** KL(teacher ‖ student) at a temperature T, times T² so that its gradient's size does not depend on T. */
export function klDivergence(logits: Expr, teacherLogits: Expr, temperature = 1): Expr {
  const soften = (x: Expr) => logSoftmax(temperature === 1 ? x : mul(x, 1 / temperature));
  const teacher = soften(teacherLogits);
  return mul(sum(mul(exp(teacher), sub(teacher, soften(logits))), -1), temperature ** 2);
}
