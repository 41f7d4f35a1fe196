import type { InputMeter } from "../../calibration/measure";
import type { StageVisit } from "../../calibration/pass";
import { gram } from "../../calibration/statistics";
import { mapValues, range } from "../../core/collections";
import { rowsOf, type Tensor, tensor, zeros } from "../../core/tensor";
import { batchTypes } from "../../data/dataset";
import { compute, input, matmul, Program, reshape, sub } from "../../graph";
import { factorize, inverse } from "../../linalg/cholesky";
import { meanDiagonal } from "../../methods/one-shot/hessian";
import { matrixOf, storedOf } from "../../models/matrix";
import type { Layer } from "../../models/model";
import { Scope } from "../../models/scope";
import { addInto } from "../../training/in-place";
import type { StepContext } from "./step";

const DAMPING = 0.01;

/**
 * Refits a stage's layers so that, on their inputs X in the pruned network, they give what they gave on the
 * dense network's inputs D: W += W (D - X)ᵀX H⁻¹. Pruning them then repairs the earlier layers' errors too.
 */
export async function correctDrift(
  context: StepContext,
  visit: StageVisit,
  dense: StageVisit,
  layers: readonly Layer[],
  meter: InputMeter,
): Promise<void> {
  const matrices = new Map(layers.map((layer) => [layer, matrixOf(layer, visit.parameters[layer.tensor]!)]));
  for (const [layer, drift] of await measureDrift(context, visit, dense, matrices)) {
    const weight = matrices.get(layer)!;
    const refitted = weight.data.slice();
    for (const group of range(layer.groups)) {
      const hessian = meter.of(layer, group).get(gram);
      const factor = await factorize(context.runtime, hessian, { ridge: DAMPING * meanDiagonal(hessian) });
      if (!factor) continue;
      const operands = [rowsOf(drift, group, group + 1), await inverse(context.runtime, factor)] as const;
      const { data } = await compute(context.runtime, operands, (pull, inverted) => matmul(pull, inverted));
      // Zeros of an earlier pruning stay.
      for (let i = 0, at = group * data.length; i < data.length; i++, at++)
        if (refitted[at] !== 0) refitted[at]! += data[i]!;
    }
    visit.parameters[layer.tensor] = storedOf(
      layer,
      tensor(weight.shape, refitted),
      visit.parameters[layer.tensor]!.shape,
    );
  }
}

/** W (D - X)ᵀX for each layer, as [groups, rows of a group, columns]. */
async function measureDrift(
  { model, calibration, runtime }: StepContext,
  visit: StageVisit,
  dense: StageVisit,
  matrices: ReadonlyMap<Layer, Tensor>,
): Promise<Map<Layer, Tensor>> {
  const named = <Value>(prefix: string, values: Readonly<Record<string, Value>>) =>
    Object.fromEntries(Object.entries(values).map(([name, value]) => [prefix + name, value]));
  const sums = new Map(
    [...matrices.keys()].map((layer) => [
      layer,
      zeros([layer.groups, layer.rows / layer.groups, layer.columns]),
    ]),
  );
  const weights = Object.fromEntries([...matrices].map(([{ name }, matrix]) => [`matrix/${name}`, matrix]));

  for (const [batch, { indices }] of visit.batches.entries()) {
    const stage = (await model.stages(batchTypes(calibration!.data, indices.length), runtime))[visit.index]!;
    const state = await visit.inputsOf(batch);
    const [now, before] = ["", "dense/"].map((prefix) => {
      const scope = Scope.root();
      stage.build(
        scope,
        mapValues(state, (type, name) => input(prefix + name, type)),
      );
      return scope.recording.uses;
    });
    const terms = [...matrices].flatMap(([layer, matrix]) =>
      now!.flatMap((use, at) => {
        if (use.layer.name !== layer.name) return [];
        const x = use.observation.rows();
        const weight = reshape(input(`matrix/${layer.name}`, matrix), sums.get(layer)!.shape);
        const missed = matmul(weight, sub(before![at]!.observation.rows(), x), { transposeB: true });
        return [{ layer, term: matmul(missed, x) }];
      }),
    );
    const feeds = {
      ...visit.parameters,
      ...weights,
      ...state,
      ...named("dense/", await dense.inputsOf(batch)),
    };
    const results = await new Program(
      runtime,
      terms.map(({ term }) => term),
    ).run(feeds);
    for (const { layer, term } of terms) addInto(sums.get(layer)!, results.get(term));
  }
  return sums;
}
