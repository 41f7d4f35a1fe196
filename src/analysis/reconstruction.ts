import type { InputMeter } from "../calibration/measure";
import { gram } from "../calibration/statistics";
import { spans, total } from "../core/collections";
import { rowsOf, type Tensor } from "../core/tensor";
import { compute, concat, type Expr, matmul, mul, sub, sum } from "../graph";
import type { Layer } from "../models/model";
import type { Runtime } from "../runtime/runtime";

/** ‖W Xᵀ‖² row by row, from G = XᵀX. */
const outputEnergy = (weight: Expr, inputGram: Expr) => sum(mul(matmul(weight, inputGram), weight), 1);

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
  for (const [group, [start, end]] of spans(layer.rows, layer.rows / layer.groups).entries()) {
    const operands = [
      rowsOf(weight, start, end),
      rowsOf(pruned, start, end),
      meter.of(layer, group).get(gram),
    ] as const;
    const { data } = await compute(runtime, operands, (w, p, g) =>
      concat([outputEnergy(sub(w, p), g), outputEnergy(w, g)], 0),
    );
    lost += total(data.subarray(0, end - start));
    whole += total(data.subarray(end - start));
  }
  return whole > 0 ? Math.max(lost, 0) / whole : undefined;
}
