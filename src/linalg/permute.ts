import { allocate, matrixShape, takeRows, type Tensor, zeros } from "../core/tensor";

/** A copy of the given columns, in that order. */
export function takeColumns(matrix: Tensor, order: readonly number[]): Tensor {
  const [rows, columns] = matrixShape(matrix);
  const result = zeros([rows, order.length]);
  const [from, to] = [matrix.data, result.data];
  for (let row = 0, at = 0; row < rows; row++) {
    for (let index = 0; index < order.length; index++) to[at++] = from[row * columns + order[index]!]!;
  }
  return result;
}

/** matrix[order, order]. */
export const takeBothWays = (matrix: Tensor, order: readonly number[]): Tensor =>
  takeColumns(takeRows(matrix, order), order);

/** The order that undoes this one. */
export function inverseOrder(order: readonly number[]): number[] {
  const inverse = [...order];
  order.forEach((from, to) => (inverse[from] = to));
  return inverse;
}

/** A copy of columns `start` to `end`. */
export function columnsOf<D extends "float32" | "bool">(
  matrix: Tensor<D>,
  start: number,
  end: number,
): Tensor<D> {
  const [rows, columns] = matrixShape(matrix);
  const result = allocate(matrix.dtype, [rows, end - start]);
  for (let row = 0; row < rows; row++)
    result.data.set(matrix.data.subarray(row * columns + start, row * columns + end), row * (end - start));
  return result;
}
