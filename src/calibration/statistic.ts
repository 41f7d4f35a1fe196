import type { Tensor } from "../core/tensor";
import type { Expr } from "../graph";

/** Something summed over a layer's input tokens, inside the graph. Equal ids are computed once. */
export interface Statistic {
  readonly id: string;
  /** One batch's terms. `x` is [groups, tokens, columns], with zero rows for tokens that do not count. */
  terms(x: Expr): Expr[];
  /** Puts the summed terms together, with the groups along the first axis. */
  assemble(sums: readonly Tensor[], columns: number): Tensor;
}

/** A layer's statistics on calibration data, for one of its groups. */
export interface Measurements {
  readonly tokens: number;
  /** Shared with every layer that reads the same input: do not change it, but do cache by it. */
  get(statistic: Statistic): Tensor;
}
