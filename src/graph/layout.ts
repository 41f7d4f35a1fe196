import { range, total } from "../core/collections";
import { invariant } from "../core/errors";
import { sameShape, type Shape, sizeOf, type TensorType } from "../core/tensor";
import { broadcastShapes } from "./elementwise";
import { axisOf, type Expr, isOp, lengthOf, node, scalar } from "./expr";

const shaped = ({ dtype }: Expr, shape: Shape) => ({ dtype, shape });

/** One length may be -1, to be inferred. */
export function reshape(x: Expr, lengths: Shape): Expr {
  const shape = lengths.map((length) => (length === -1 ? sizeOf(x.shape) / -sizeOf(lengths) : length));
  invariant(
    sizeOf(shape) === sizeOf(x.shape) && shape.every(Number.isInteger),
    `Cannot reshape [${x.shape.join(", ")}] to [${lengths.join(", ")}].`,
  );
  return sameShape(shape, x.shape) ? x : node("Reshape", [x], {}, shaped(x, shape));
}

/** A matrix with one row per position: all axes but the last are merged. */
export const flattenLeading = (x: Expr): Expr => reshape(x, [-1, lengthOf(x, -1)]);

/** Inserts an axis of length 1. A negative `axis` counts from the end of the result. */
export const unsqueeze = (x: Expr, axis: number): Expr =>
  reshape(x, x.shape.toSpliced(axis < 0 ? axis + x.shape.length + 1 : axis, 0, 1));

export function expand(x: Expr, shape: Shape): Expr {
  const result = broadcastShapes(x.shape, shape);
  return sameShape(result, x.shape) ? x : node("Expand", [x], {}, shaped(x, result));
}

export const filled = ({ dtype, shape }: TensorType, value: number): Expr =>
  expand(scalar(value, dtype), shape);

/** Swaps the last two axes, unless an order is given. */
export function transpose(x: Expr, order: Shape = lastTwoSwapped(x.shape.length)): Expr {
  invariant(
    order.length === x.shape.length,
    `Order [${order.join(", ")}] does not fit [${x.shape.join(", ")}].`,
  );
  if (order.every((axis, position) => axis === position)) return x;
  if (isOp(x, "Transpose"))
    return transpose(
      x.inputs[0]!,
      order.map((axis) => x.attributes.order[axis]!),
    );
  return node(
    "Transpose",
    [x],
    { order },
    shaped(
      x,
      order.map((axis) => x.shape[axis]!),
    ),
  );
}

const lastTwoSwapped = (rank: number) => [...range(rank - 2), rank - 1, rank - 2];

export function slice(x: Expr, along: number, start: number, end = lengthOf(x, along)): Expr {
  const axis = axisOf(x, along);
  const length = lengthOf(x, axis);
  invariant(0 <= start && start <= end && end <= length, `Cannot slice ${start}:${end} from ${length}.`);
  if (end - start === length) return x;
  return node("Slice", [x], { axis, start, end }, shaped(x, x.shape.with(axis, end - start)));
}

/** Consecutive pieces of the given lengths. */
export const split = <const Lengths extends Shape>(x: Expr, axis: number, lengths: Lengths) =>
  lengths.map((length, index) => {
    const start = total(lengths.slice(0, index));
    return slice(x, axis, start, start + length);
  }) as { -readonly [Index in keyof Lengths]: Expr };

/** Adds zeros before and after each axis. */
export function pad(x: Expr, before: Shape, after: Shape): Expr {
  const shape = x.shape.map((length, axis) => before[axis]! + length + after[axis]!);
  return sameShape(shape, x.shape) ? x : node("Pad", [x], { before, after }, shaped(x, shape));
}

export function padAxis(x: Expr, axis: number, before: number, after: number): Expr {
  const none = x.shape.map(() => 0);
  return pad(x, none.with(axis, before), none.with(axis, after));
}

export function concat(parts: readonly Expr[], along: number): Expr {
  const first = parts[0]!;
  const axis = axisOf(first, along);
  const shape = first.shape.with(axis, total(parts.map((part) => lengthOf(part, axis))));
  return parts.length === 1 ? first : node("Concat", parts, { axis }, shaped(first, shape));
}

/** Whole slices by index, as in an embedding lookup. */
export function gather(x: Expr, indices: Expr, along = 0): Expr {
  const axis = axisOf(x, along);
  return node("Gather", [x, indices], { axis }, shaped(x, x.shape.toSpliced(axis, 1, ...indices.shape)));
}

/** For the last axis of a matrix: y[i, j] = x[i, indices[i, j]]. */
export const gatherElements = (x: Expr, indices: Expr, axis: number): Expr =>
  node("GatherElements", [x, indices], { axis: axisOf(x, axis) }, shaped(x, indices.shape));

/** The adjoint of `gatherElements`: base[i, indices[i, j]] += updates[i, j]. */
export const scatterAdd = (base: Expr, indices: Expr, updates: Expr, axis: number): Expr =>
  node("ScatterAdd", [base, indices, updates], { axis: axisOf(base, axis) }, base);
