import { invariant } from "../core/errors";
import { type Tensor, tensor } from "../core/tensor";
import { compute, div, matmul } from "../graph";
import type { Runtime } from "../runtime/runtime";
import { factorize, inverseFactor } from "./cholesky";
import { withUnitDiagonal } from "./diagonal";

/** The matrix `left` times `right`, where `left` has orthonormal columns. */
export interface LowRank {
  left: Tensor;
  right: Tensor;
}

/**
 * One step of subspace iteration: an approximation of `matrix` at least as good as any with these rows on the
 * right. Repeated, it tends to the truncated singular value decomposition.
 */
export async function improveLowRank(runtime: Runtime, matrix: Tensor, right: Tensor): Promise<LowRank> {
  const sketch = await compute(runtime, [matrix, right], (a, r) => matmul(a, r, { transposeB: true }));
  const left = await orthonormalize(runtime, sketch);
  return {
    left,
    right: await compute(runtime, [left, matrix], (u, a) => matmul(u, a, { transposeA: true })),
  };
}

const MAX_PASSES = 4;
/** Lets nearly dependent columns be factored. The next pass then sees them further apart. */
const RIDGE = 1e-4;
/** With no pivot below this, one pass is exact to within rounding. */
const SAFE_PIVOT = 0.2;

/** A basis of the columns' span by Cholesky QR, repeated while they are nearly dependent. Zero columns stay zero. */
async function orthonormalize(runtime: Runtime, columns: Tensor): Promise<Tensor> {
  for (let pass = 0; pass < MAX_PASSES; pass++) {
    const products = await compute(runtime, [columns], (y) => matmul(y, y, { transposeA: true }));
    const { unit, scales } = withUnitDiagonal(products);
    const factor = (await factorize(runtime, unit)) ?? (await factorize(runtime, unit, { ridge: RIDGE }));
    invariant(factor, "Columns that are not finite have no basis.");
    const operands = [
      columns,
      tensor([scales.length], scales),
      await inverseFactor(runtime, factor),
    ] as const;
    columns = await compute(runtime, operands, (y, s, u) => matmul(y, div(u, s), { transposeB: true }));
    if (factor.pivots.every((pivot) => pivot > SAFE_PIVOT)) break;
  }
  return columns;
}
