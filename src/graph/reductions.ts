import { range } from "../core/collections";
import { invariant } from "../core/errors";
import { broadcastShapes } from "./elementwise";
import { axisOf, type Expr, node } from "./expr";

const reduction =
  (op: "ReduceSum" | "ReduceMean" | "ReduceMax") =>
  (x: Expr, over: number | readonly number[] = range(x.shape.length), { keepAxes = false } = {}): Expr => {
    const axes = [over].flat().map((axis) => axisOf(x, axis));
    if (axes.length === 0) return x;
    const shape = x.shape.flatMap((length, axis) => (!axes.includes(axis) ? [length] : keepAxes ? [1] : []));
    return node(op, [x], { axes, keepAxes }, { dtype: x.dtype, shape });
  };

/** Each reduces all axes unless told which. */
export const sum = reduction("ReduceSum");
export const mean = reduction("ReduceMean");
export const max = reduction("ReduceMax");

export function argMax(x: Expr, along = -1): Expr {
  const axis = axisOf(x, along);
  return node("ArgMax", [x], { axis }, { dtype: "int64", shape: x.shape.toSpliced(axis, 1) });
}

/** Positions of the `count` largest entries, largest first. */
export function topIndices(x: Expr, count: number, along = -1): Expr {
  const axis = axisOf(x, along);
  return node("TopIndices", [x], { axis }, { dtype: "int64", shape: x.shape.with(axis, count) });
}

export const cumSum = (x: Expr, axis: number, { reverse = false } = {}): Expr =>
  node("CumSum", [x], { axis: axisOf(x, axis), reverse }, x);

export const softmax = (x: Expr, axis = -1): Expr => node("Softmax", [x], { axis: axisOf(x, axis) }, x);

export const logSoftmax = (x: Expr, axis = -1): Expr => node("LogSoftmax", [x], { axis: axisOf(x, axis) }, x);

/** A product of matrices, broadcast over leading axes. Transposing here costs no copy. */
export function matmul(a: Expr, b: Expr, { transposeA = false, transposeB = false } = {}): Expr {
  const [rows, innerA] = transposeA ? a.shape.slice(-2).reverse() : a.shape.slice(-2);
  const [innerB, columns] = transposeB ? b.shape.slice(-2).reverse() : b.shape.slice(-2);
  invariant(
    rows !== undefined && columns !== undefined && innerA === innerB,
    `Cannot multiply [${a.shape.join(", ")}] by [${b.shape.join(", ")}].`,
  );
  const shape = [...broadcastShapes(a.shape.slice(0, -2), b.shape.slice(0, -2)), rows, columns];
  return node("MatMul", [a, b], { transposeA, transposeB }, { dtype: a.dtype, shape });
}
