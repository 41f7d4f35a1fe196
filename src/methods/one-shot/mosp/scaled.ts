import { matrixShape, type Tensor, tensor } from "../../../core/tensor";
import {
  add,
  compute,
  div,
  type Expr,
  greater,
  matmul,
  mul,
  sub,
  sum,
  unsqueeze,
  where,
} from "../../../graph";
import { diagonalOf, factorize, inverse } from "../../../linalg/cholesky";
import type { Mask } from "../../../linalg/select";
import type { Runtime } from "../../../runtime/runtime";
import { invariant } from "../../../core/errors";
import { meanDiagonal } from "../hessian";

/** Inverses kept for the next layer that reads the same input, in bytes. */
const INVERSE_CACHE = 1 << 26;

/** A damped Gram matrix H, in coordinates where its diagonal is 1. ADMM's penalties are set for that scale. */
export class ScaledGram {
  private static readonly known = new WeakMap<Tensor, ScaledGram>();
  private readonly inverses = new Map<number, Tensor>();

  private constructor(
    private readonly runtime: Runtime,
    /** s = sqrt(diag H). */
    readonly scales: Tensor,
    /** H[a, b] / (s[a] s[b]). */
    readonly matrix: Tensor,
  ) {}

  static async of(runtime: Runtime, gram: Tensor, damping: number): Promise<ScaledGram> {
    const known = this.known.get(gram);
    if (known) return known;
    const [size] = matrixShape(gram);
    const ridge = damping * meanDiagonal(gram);
    const scales = tensor(
      [size],
      diagonalOf(gram).map((entry) => Math.sqrt(entry + ridge)),
    );
    const matrix = await compute(runtime, [gram, scales], (g, s) => div(div(g, s), unsqueeze(s, 1)));
    for (let j = 0; j < size; j++) matrix.data[j * (size + 1)] = 1;
    return this.known.set(gram, new ScaledGram(runtime, scales, matrix)).get(gram)!;
  }

  scale(weight: Tensor): Promise<Tensor> {
    return compute(this.runtime, [weight, this.scales], mul);
  }

  unscale(weight: Tensor): Promise<Tensor> {
    return compute(this.runtime, [weight, this.scales], div);
  }

  /** (Hn + ρI)⁻¹. */
  async shiftedInverse(rho: number): Promise<Tensor> {
    const known = this.inverses.get(rho);
    if (known) return known;
    const factor = await factorize(this.runtime, this.matrix, { ridge: rho });
    invariant(factor, `A Gram matrix with unit diagonal is not positive definite after adding ${rho}.`);
    const result = await inverse(this.runtime, factor);
    if (this.inverses.size * result.data.byteLength > INVERSE_CACHE) this.inverses.clear();
    this.inverses.set(rho, result);
    return result;
  }

  /** Conjugate gradients on each row's loss (w - t) Hn (w - t)ᵀ, moving only the kept entries of `start`. */
  polish(target: Tensor, start: Tensor, removed: Mask, steps: number): Promise<Tensor> {
    return compute(this.runtime, [target, start, removed, this.matrix], (t, initial, gone, h) => {
      const kept = where(gone, 0, 1);
      const dot = (a: Expr, b: Expr) => sum(mul(a, b), 1, { keepAxes: true });
      const ratio = (a: Expr, b: Expr) => where(greater(b, 1e-30), div(a, b), 0);
      let w = mul(initial, kept);
      let residual = mul(matmul(sub(t, w), h), kept);
      let direction = residual;
      let size = dot(residual, residual);
      for (let step = 0; step < steps; step++) {
        const curved = mul(matmul(direction, h), kept);
        const length = ratio(size, dot(direction, curved));
        w = add(w, mul(length, direction));
        residual = sub(residual, mul(length, curved));
        const nextSize = dot(residual, residual);
        direction = add(residual, mul(ratio(nextSize, size), direction));
        size = nextSize;
      }
      return where(gone, 0, w);
    });
  }
}
