import { spans } from "../core/collections";
import { matrixShape, type Tensor, tensor } from "../core/tensor";

/** One byte for each entry of a matrix: 1 where the entry is removed. */
export type Mask = Uint8Array;

/** Entries compete within tiles of this size. Tiles at the edges may be smaller. */
export interface Contest {
  height: number;
  width: number;
  /** How many entries a tile of `size` entries loses. */
  losers(size: number): number;
}

/** Marks exactly the lowest scores of each tile. Among equals, the lower index goes first. */
export function markLowest(scores: Tensor, contest: Contest): Mask {
  const [rows, columns] = matrixShape(scores);
  const mask = new Uint8Array(rows * columns);
  const columnSpans = spans(columns, contest.width);
  for (const [top, bottom] of spans(rows, contest.height)) {
    for (const [left, right] of columnSpans) {
      const tile = new Float32Array((bottom - top) * (right - left));
      for (let row = top; row < bottom; row++)
        tile.set(
          scores.data.subarray(row * columns + left, row * columns + right),
          (row - top) * (right - left),
        );
      const count = contest.losers(tile.length);
      if (count === 0) continue;
      const threshold = tile.sort()[count - 1]!;
      let ties = count - tile.indexOf(threshold);
      for (let row = top; row < bottom; row++) {
        for (let at = row * columns + left; at < row * columns + right; at++) {
          const score = scores.data[at]!;
          mask[at] = Number(score < threshold || (score === threshold && ties-- > 0));
        }
      }
    }
  }
  return mask;
}

/** A copy with true zeros at the marked entries. */
export function withoutMarked({ shape, data }: Tensor, mask: Mask): Tensor {
  const kept = data.slice();
  const bits = new Int32Array(kept.buffer);
  for (let i = 0; i < bits.length; i++) bits[i]! &= mask[i]! - 1;
  return tensor(shape, kept);
}
