import { matrixShape, type Tensor } from "../../core/tensor";
import type { Region, Tile } from "./reports";

/** Reads each weight under the tile once, so even the coarsest view costs one pass over the matrix. */
export function tileOf(matrix: Tensor, { top, left, step, size }: Region): Tile {
  const [height, width] = matrixShape(matrix);
  const bottom = Math.min(top + step * size, height);
  const right = Math.min(left + step * size, width);
  const rows = Math.max(Math.ceil((bottom - top) / step), 0);
  const columns = Math.max(Math.ceil((right - left) / step), 0);
  const values = new Float32Array(rows * columns);
  const zeros = new Float32Array(rows * columns);
  const { data } = matrix;

  for (let row = top; row < bottom; row++) {
    const cellRow = Math.floor((row - top) / step);
    const cellHeight = Math.min(step, bottom - top - cellRow * step);
    for (let column = 0; column < columns; column++) {
      const start = row * width + left + column * step;
      const end = Math.min(start + step, row * width + right);
      let magnitude = 0;
      let zeroCount = 0;
      for (let i = start; i < end; i++) {
        magnitude += Math.abs(data[i]!);
        zeroCount += Number(data[i] === 0);
      }
      const area = cellHeight * (end - start);
      values[cellRow * columns + column]! += step === 1 ? data[start]! : magnitude / area;
      zeros[cellRow * columns + column]! += zeroCount / area;
    }
  }
  return { rows, columns, values, zeros };
}
