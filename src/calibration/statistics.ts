import { spans } from "../core/collections";
import { type Tensor, zeros } from "../core/tensor";
import { lengthOf, matmul, slice, square, sum } from "../graph";
import type { Statistic } from "./statistic";

/** The sum over tokens of x², per column: the Gram matrix's diagonal, far cheaper. */
export const columnSquares: Statistic = {
  id: "column-squares",
  terms: (x) => [sum(square(x), 1)],
  assemble: ([squares]) => squares!,
};

/** Strips of the Gram matrix. It is symmetric, so each strip starts at the diagonal. */
const strips = (columns: number) => spans(columns, Math.max(192, 64 * Math.ceil(columns / 8 / 64)));

/** XᵀX, columns by columns: a plain sum over tokens. */
export const gram: Statistic = {
  id: "gram",
  terms: (x) =>
    strips(lengthOf(x, 2)).map(([start, end]) =>
      matmul(slice(x, 2, start, end), slice(x, 2, start), { transposeA: true }),
    ),
  assemble(sums, columns) {
    const result = zeros([lengthOf(sums[0]!, 0), columns, columns]);
    strips(columns).forEach(([start], index) => mirrorStrip(sums[index]!, start, result));
    return result;
  },
};

function mirrorStrip({ shape, data }: Tensor, start: number, into: Tensor): void {
  const [groups, height, width] = shape as [number, number, number];
  const columns = start + width;
  for (let group = 0; group < groups; group++) {
    const corner = (group * columns + start) * columns + start;
    for (let row = 0; row < height; row++) {
      const from = (group * height + row) * width;
      for (let column = row; column < width; column++) {
        const value = data[from + column]!;
        into.data[corner + row * columns + column] = value;
        into.data[corner + column * columns + row] = value;
      }
    }
  }
}
