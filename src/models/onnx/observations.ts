import { range } from "../../core/collections";
import { sizeOf } from "../../core/tensor";
import { type Expr, lengthOf, patches, reshape, scalar, transpose } from "../../graph";
import type { Observation } from "../scope";
import type { Multiplication } from "./operators/call";
import type { Product } from "./products";

/** A convolution's tokens are the places of its window. */
export function observePatches(
  { groups, columns }: Product,
  { operands: [x], output, window }: Multiplication,
): Observation {
  return {
    rows() {
      const byGroup = reshape(patches(x, window!.kernel, window), [lengthOf(x, 0), groups, columns, -1]);
      return reshape(transpose(byGroup, [1, 0, 3, 2]), [groups, -1, columns]);
    },
    tokens: scalar(sizeOf(output.shape) / lengthOf(output, 1)),
  };
}

/** The observation with its columns in the stored tensor's order, which a Transpose of the weight may have changed. */
export function inStoredOrder(seen: Observation, { columnAxes: { lengths, order } }: Product): Observation {
  if (order.join() === range(order.length).join()) return seen;
  const reordered = (rows: Expr) =>
    reshape(transpose(reshape(rows, [-1, ...lengths]), [0, ...order.map((axis) => axis + 1)]), rows.shape);
  return { tokens: seen.tokens, rows: () => reordered(seen.rows()) };
}
