import { range } from "../../../core/collections";
import * as g from "../../../graph";

export function identity(size: number): g.Expr {
  const places = g.vector(range(size));
  return g.cast(g.equal(g.unsqueeze(places, 1), places), "float32");
}

/** Enough for a condition number of some hundreds. */
const NEWTON_STEPS = 32;

/**
 * Of each of [count, size, size] matrices, by Newton's iteration X ← 2X − X A X from Aᵀ / |A|². At the fixed point,
 * the last step alone has the inverse's gradient.
 */
export function inverse(matrices: g.Expr): g.Expr {
  const improved = (x: g.Expr) => g.sub(g.mul(x, 2), g.matmul(g.matmul(x, matrices), x));
  let estimate = g.div(g.transpose(matrices), g.sum(g.square(matrices), [1, 2], { keepAxes: true }));
  for (let step = 1; step < NEWTON_STEPS; step++) estimate = improved(estimate);
  return improved(g.stopGradient(estimate));
}
