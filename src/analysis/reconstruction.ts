import type { InputMeter } from "../calibration/measure";
import { gram } from "../calibration/statistics";
import { spans, total } from "../core/collections";
import { matrixShape, rowsOf, type Tensor } from "../core/tensor";
import { add, compute, concat, type Expr, lengthOf, matmul, mul, slice, sub, sum } from "../graph";
import type { Layer } from "../models/model";
import type { Runtime } from "../runtime/runtime";

/** Weights judged at a time, which bounds the graph's temporaries. */
const PIECE_WEIGHTS = 1 << 22;

/** ‖(W - W')Xᵀ‖² / ‖WXᵀ‖², from the meter's Gram matrices. Undefined where the layer gave no output. */
export async function reconstructionError(
  runtime: Runtime,
  meter: InputMeter,
  layer: Layer,
  weight: Tensor,
  pruned: Tensor,
): Promise<number | undefined> {
  let lost = 0;
  let whole = 0;
  const height = layer.rows / layer.groups;
  for (const [group, [top]] of spans(layer.rows, height).entries()) {
    const strips = stripsOf(meter.of(layer, group).get(gram));
    for (const [start, end] of spans(height, Math.max(1024, Math.floor(PIECE_WEIGHTS / layer.columns)))) {
      const piece = (matrix: Tensor) => rowsOf(matrix, top + start, top + end);
      const { data } = await compute(runtime, [piece(weight), piece(pruned), ...strips], (w, p, ...g) =>
        outputEnergy(concat([sub(w, p), w], 0), g),
      );
      lost += total(data.subarray(0, end - start));
      whole += total(data.subarray(end - start));
    }
  }
  return whole > 0 ? Math.max(lost, 0) / whole : undefined;
}

function stripsOf(matrix: Tensor): Tensor[] {
  const [size] = matrixShape(matrix);
  return spans(size, Math.max(256, 128 * Math.ceil(size / 1024))).map(([start, end]) =>
    rowsOf(matrix, start, end),
  );
}

/** ‖W Xᵀ‖² row by row, from strips of G = XᵀX. What lies left of the diagonal counts twice, and the right not at all. */
function outputEnergy(weight: Expr, strips: readonly Expr[]): Expr {
  let start = 0;
  const energies = strips.map((strip) => {
    const end = start + lengthOf(strip, 0);
    const diagonal = slice(strip, 1, start, end);
    const folded = start === 0 ? diagonal : concat([mul(slice(strip, 1, 0, start), 2), diagonal], 1);
    const energy = sum(
      mul(matmul(slice(weight, 1, 0, end), folded, { transposeB: true }), slice(weight, 1, start, end)),
      1,
    );
    start = end;
    return energy;
  });
  return energies.reduce((all, energy) => add(all, energy));
}
