import type { AnyTensor, Tensor } from "../core/tensor";
import type { Expr } from "../graph";
import type { Edits } from "../models/scope";

/** Tensors that a method adds to a network, and the edits that use them, as graph inputs of the same names. */
export interface Adapter {
  /** Training changes these in place. */
  readonly trained: ReadonlyMap<string, Tensor>;
  /** Not trained, but saved for resuming: the place for whatever hooks change, such as a moving mask. */
  readonly buffers?: ReadonlyMap<string, AnyTensor>;
  readonly edits: Edits;
  /** For each parameter that the adapter can be folded into, the result of doing so. */
  readonly merges?: ReadonlyMap<string, (parameter: Expr) => Expr>;
}
