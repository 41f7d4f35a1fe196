import { matrixShape, type Tensor, zeros } from "../core/tensor";

export function diagonalOf(matrix: Tensor): Float32Array {
  const [size] = matrixShape(matrix);
  return Float32Array.from({ length: size }, (_, j) => matrix.data[j * (size + 1)]!);
}

/** unit[a, b] = matrix[a, b] / (scales[a] * scales[b]), with ones on the diagonal even where there were zeros. */
export function withUnitDiagonal(matrix: Tensor): { unit: Tensor; scales: Float32Array } {
  const scales = diagonalOf(matrix).map((value) => Math.sqrt(value) || 1);
  const size = scales.length;
  const unit = zeros(matrix.shape);
  for (let a = 0; a < size; a++) {
    for (let b = 0; b < size; b++)
      unit.data[a * size + b] = matrix.data[a * size + b]! / (scales[a]! * scales[b]!);
    unit.data[a * size + a] = 1;
  }
  return { unit, scales };
}

/** matrix times diag(factors). */
export function scaleColumns(matrix: Tensor, factors: Float32Array): Tensor {
  const [rows, columns] = matrixShape(matrix);
  const result = zeros(matrix.shape);
  for (let row = 0, at = 0; row < rows; row++) {
    for (let column = 0; column < columns; column++, at++)
      result.data[at] = matrix.data[at]! * factors[column]!;
  }
  return result;
}

export const reciprocals = (values: Float32Array): Float32Array => values.map((value) => 1 / value);
