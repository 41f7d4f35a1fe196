import { total } from "../core/collections";
import { bytesOf, sizeOf } from "../core/tensor";
import { dependencies, type Expr, input, isOp, substitute } from "../graph";

/** Below this many terms a value, computing a product again is quicker than copying it out and in. */
const WORTH_KEEPING = 32;

function termsPerValue(expr: Expr): number {
  // Attention's batched products grow with the square of the length, so they are never kept.
  if (isOp(expr, "MatMul") && expr.shape.length === 2) return sizeOf(expr.inputs[0]!.shape) / expr.shape[0]!;
  return isOp(expr, "Conv") ? sizeOf(expr.inputs[1]!.shape.slice(1)) : 0;
}

export interface KeptProducts {
  /** What the forward pass must also give, by the names under which `backward` takes it. */
  readonly kept: ReadonlyMap<string, Expr>;
  readonly bytes: number;
  readonly backward: readonly Expr[];
}

/** Has a backward graph take the forward pass's large products as inputs, if they fit in `room` bytes. */
export function keepProducts(
  forward: readonly Expr[],
  backward: readonly Expr[],
  room: number,
): KeptProducts {
  const costly = new Set(dependencies(forward).filter((expr) => termsPerValue(expr) >= WORTH_KEEPING));
  const needed = dependencies(backward, (expr) => (costly.has(expr) ? [] : expr.inputs));
  const kept = new Map(needed.filter((expr) => costly.has(expr)).map((expr, at) => [`kept/${at}`, expr]));
  const bytes = total([...kept.values()].map(bytesOf));
  if (bytes > room) return { kept: new Map(), bytes: 0, backward };
  const inputs = new Map([...kept].map(([name, expr]) => [expr, input(name, expr)]));
  return { kept, bytes, backward: substitute(backward, inputs) };
}
