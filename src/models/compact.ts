import { type Tensor, tensor } from "../core/tensor";

// A checkpoint holds every layer as one full matrix. A method whose result is smaller than that says so by
// keeping factors under these keys, and the formats that can store the smaller form do. All are outputs by inputs.

/** W = sparse + left · right. Rows of `sparse` that are all zero are not stored. The branch may be absent. */
export type LowRankParts = { sparse: Tensor; left: Tensor; right: Tensor } | { sparse: Tensor };

/**
 * W[i, j] = steps[i, g] (code[i, j] - zeroPoints[i, g]), where g = floor(j / groupSize), and codes and zero
 * points are whole numbers below 2^bits. A row's last group may be short. The codes are found from W.
 */
export interface Grid {
  /** From 2 to 4. */
  bits: number;
  /** A power of two from 16 to 256. */
  groupSize: number;
  steps: Tensor;
  zeroPoints: Tensor;
}

/** The factors that declare a layer to lie on a grid. `LowRankParts` are factors as they are. */
export const gridFactors = ({ bits, groupSize, steps, zeroPoints }: Grid): Record<string, Tensor> => ({
  steps,
  zeroPoints,
  grid: tensor([2], [bits, groupSize]),
});

export interface LowRankForm {
  readonly kind: "low-rank";
  /** 0 where there is no branch. */
  readonly rank: number;
  /** The rows of the sparse part that are not all zero. */
  readonly keptRows: readonly number[];
  read(part: "sparse" | "left" | "right"): Promise<Tensor>;
}

export interface GridForm extends Pick<Grid, "bits" | "groupSize"> {
  readonly kind: "grid";
  /** Whether the layer's tensor is stored as inputs by outputs. */
  readonly transposed: boolean;
  read(): Promise<Grid>;
}

/** The layers that have a smaller form, by their tensors' names. Values stay on disk until they are read. */
export type CompactForms = ReadonlyMap<string, LowRankForm | GridForm>;

/** Calls `visit` with the span of each group in a row-major matrix, and with the group's place among the steps. */
function forEachGroup(
  { groupSize, steps }: Grid,
  size: number,
  visit: (start: number, end: number, group: number) => void,
): void {
  const columns = size / steps.shape[0]!;
  let group = 0;
  for (let row = 0; row < size; row += columns) {
    for (let start = row; start < row + columns; start += groupSize)
      visit(start, Math.min(start + groupSize, row + columns), group++);
  }
}

/** The nearest code to each weight. */
export function codesOf(weights: Float32Array, grid: Grid): Uint8Array {
  const codes = new Uint8Array(weights.length);
  const top = 2 ** grid.bits - 1;
  forEachGroup(grid, weights.length, (start, end, group) => {
    const [step, zeroPoint] = [grid.steps.data[group]! || 1, grid.zeroPoints.data[group]!];
    for (let at = start; at < end; at++)
      codes[at] = Math.min(Math.max(Math.round(weights[at]! / step) + zeroPoint, 0), top);
  });
  return codes;
}

export function weightsOf(codes: Uint8Array, grid: Grid): Float32Array {
  const weights = new Float32Array(codes.length);
  forEachGroup(grid, codes.length, (start, end, group) => {
    const [step, zeroPoint] = [grid.steps.data[group]!, grid.zeroPoints.data[group]!];
    for (let at = start; at < end; at++) weights[at] = step * (codes[at]! - zeroPoint);
  });
  return weights;
}
