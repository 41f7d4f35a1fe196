import { spans } from "../core/collections";
import { matrixShape, type Tensor, tensor } from "../core/tensor";
import { compute, type Expr, lengthOf, matmul } from "../graph";
import type { Runtime } from "../runtime/runtime";
import { type Factor, PANEL_WIDTH, type Panel } from "./cholesky";
import type { Mask } from "./select";
import { bytesIn, strideFor, Workspace } from "./workspace";

/** How a sweep picks the weights to remove. Weights that are already zero go first, and stay zero. */
export type Choice =
  /** `losers` of each `width` columns in every row. */
  | { kind: "pattern"; width: number; losers: number }
  /** `quotas[k]` of the k-th block of `width` columns, all rows pooled. Ties go by column, then row. */
  | { kind: "blocks"; width: number; quotas: readonly number[] }
  | { kind: "given"; mask: Mask };

/** The values that each row may take: whole multiples of `step`, from `lowest` to `highest` times it. */
export interface Grid {
  step: Float32Array;
  lowest: Float32Array;
  highest: Float32Array;
}

export interface Sweep {
  weight: Tensor;
  /** Its panels hold whole groups of the choice: see `panelWidthFor`. */
  factor: Factor;
  choice: Choice;
  /** A weight's score is its magnitude times its column's entry here. By default, the factor's pivots. */
  saliency?: Float32Array;
  grid?: Grid;
}

/** The most columns, up to `limit`, that make whole groups; or one group, if that is wider. */
export const wholeGroups = (limit: number, group: number): number =>
  group * Math.max(1, Math.floor(limit / group));

export const panelWidthFor = (choice: Choice): number =>
  choice.kind === "given" ? PANEL_WIDTH : wholeGroups(PANEL_WIDTH, choice.width);

/**
 * Visits columns from left to right, and repairs each removal or rounding with the weights to its right.
 * `loss` is trace(D H Dᵀ) for the change D.
 */
export async function sweep(runtime: Runtime, job: Sweep): Promise<{ weight: Tensor; loss: number }> {
  const [rows, columns] = matrixShape(job.weight);
  const stride = strideFor(rows);
  const room = workspaceFor(job);
  const { matrix, changes, dense, weights, errors } = room.arrays;
  let loss = 0;
  for (const panel of job.factor.panels) {
    const { start, end, corner, above } = panel;
    const [width, size] = [end - start, (end - start) * stride];
    room.call("transpose", matrix.subarray(start), columns, dense, stride, rows, width);
    weights.set(dense);
    if (start > 0) {
      const earlier = tensor([start, stride], changes.subarray(0, start * stride));
      errors.set((await compute(runtime, [corner, above, earlier], carriedOver)).data);
      room.call("addScaled", weights, errors, -1, size);
    }
    loss += sweepPanel(job, panel, room);
    room.call("transpose", weights, stride, matrix.subarray(start), columns, width, rows);
    room.call("addScaled", weights, dense, -1, size);
    changes.set(weights.subarray(0, size), start * stride);
  }
  const weight = tensor([rows, columns], matrix.slice());
  room.release();
  return { weight, loss };
}

/** What the change D so far takes from columns b:e, transposed: (D[:, :b] V[:b, b:e] U[b:e, b:e])ᵀ. */
const carriedOver = (uT: Expr, v: Expr, dT: Expr): Expr =>
  lengthOf(dT, 0) < lengthOf(dT, 1)
    ? matmul(matmul(uT, v, { transposeB: true }), dT)
    : matmul(uT, matmul(v, dT, { transposeA: true }));

/** `matrix` is the layer. The other large arrays are transposed, and all but `changes` hold one panel. */
function workspaceFor({ weight, factor, grid }: Sweep) {
  const [rows, columns] = matrixShape(weight);
  const stride = strideFor(rows);
  const width = factor.panels[0]!.end;
  const room = new Workspace({
    matrix: rows * columns,
    changes: columns * stride,
    dense: width * stride,
    weights: width * stride,
    errors: width * stride,
    scores: width * stride,
    marks: (width * stride) / 4,
    uT: width * width,
    scales: width,
    levels: 3 * stride,
  });
  const { matrix, dense, levels } = room.arrays;
  matrix.set(weight.data);
  dense.fill(0);
  if (grid) {
    levels.fill(0).fill(1, 0, stride); // The padding rounds to zero.
    [grid.step, grid.lowest, grid.highest].forEach((values, index) => levels.set(values, index * stride));
  }
  return room;
}

/** Prunes the panel in `weights`, and returns its loss. */
function sweepPanel(
  { weight, factor, choice, saliency = factor.pivots, grid }: Sweep,
  { start, end, corner }: Panel,
  room: ReturnType<typeof workspaceFor>,
): number {
  const [rows] = matrixShape(weight);
  const [width, stride] = [end - start, strideFor(rows)];
  const { dense, weights, errors, scores, uT, scales, levels } = room.arrays;
  const marks = bytesIn(room.arrays.marks, width * stride);
  uT.set(corner.data);
  scales.set(saliency.subarray(start, end));

  let loss = 0;
  for (const [first, last] of spans(width, choice.kind === "given" ? width : choice.width)) {
    room.call("catchUp", weights, errors, stride, uT, width, first, last);
    room.call("scoreColumns", scores, weights, dense, stride, rows, scales, first, last);
    if (choice.kind === "given") {
      copyMarks(choice.mask, start, end, dense, marks);
    } else if (choice.kind === "pattern") {
      room.call("markPattern", scores, marks, stride, first, last, choice.losers);
    } else {
      const [from, quota] = [first * stride, choice.quotas[(start + first) / choice.width]!];
      room.call("markLowest", scores.subarray(from), marks.subarray(from), 1, last * stride - from, quota);
    }
    loss += room.call(
      "settleColumns",
      weights,
      errors,
      marks,
      stride,
      uT,
      width,
      first,
      last,
      grid ? levels : 0,
    );
  }
  return loss;
}

/** Marks what the mask does, and what is zero in `dense`. */
function copyMarks(mask: Mask, start: number, end: number, dense: Float32Array, marks: Uint8Array): void {
  const [rows, columns] = matrixShape(mask);
  for (let column = start; column < end; column++) {
    for (let row = 0, at = (column - start) * strideFor(rows); row < rows; row++, at++)
      marks[at] = mask.data[row * columns + column]! | Number(dense[at] === 0);
  }
}
