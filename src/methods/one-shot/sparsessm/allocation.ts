import { InputMeter } from "../../../calibration/measure";
import { type PassOptions, stagesWithLayers } from "../../../calibration/pass";
import { columnSquares } from "../../../calibration/statistics";
import { groupBy, range } from "../../../core/collections";
import { formatNumber } from "../../../core/humanize";
import type { Layer } from "../../../models/model";
import type { ModelProblem } from "../../method";
import { sparsityOf, type Target } from "../../target";

/** The projections whose sparsity depends on their inputs. */
const RANKED_ROLES = ["in_proj", "out_proj"];

/** What to add to each layer's sparsity: from `spread` at the smallest trace down to -`spread` at the largest. */
export function offsetsByRank(traces: readonly number[], spread: number): number[] {
  const last = traces.length - 1;
  const order = range(traces.length).sort((a, b) => traces[a]! - traces[b]!);
  return traces.map((_, index) => (last === 0 ? 0 : spread * (1 - (2 * order.indexOf(index)) / last)));
}

/** The targets, with in_proj's and out_proj's sparsities moved by the rank of their Gram traces on the dense model. */
export async function allocate(
  { targets, reporter }: ModelProblem,
  pass: PassOptions,
  alpha: number,
): Promise<Map<Layer, Target>> {
  const allocated = new Map(targets);
  const isRanked = (layer: Layer) =>
    RANKED_ROLES.includes(layer.role) && targets.get(layer)?.kind === "unstructured";
  const ranked = [...targets.keys()].filter(isRanked);
  if (alpha === 0 || ranked.length === 0) return allocated;

  const traces = new Map<Layer, number>();
  for await (const visit of stagesWithLayers(pass)) {
    const layers = visit.layers.filter(isRanked);
    const meter = new InputMeter(layers, [columnSquares]);
    await visit.advance(meter.probe);
    for (const layer of layers) traces.set(layer, meter.gramTrace(layer) ?? 0);
    reporter.progress("Ranking layers", traces.size, ranked.length);
  }
  for (const [role, layers] of groupBy(ranked, (layer) => layer.role)) {
    const sparsities = layers.map((layer) => sparsityOf(targets.get(layer)!));
    // No layer may go below 0, or lose more than half of what it would have kept.
    const spread = Math.min(alpha, ...sparsities.flatMap((sparsity) => [sparsity, (1 - sparsity) / 2]));
    if (spread < alpha)
      reporter.warn(
        `For ${role}, alpha was lowered to ${formatNumber(spread)} to keep every sparsity possible.`,
      );
    offsetsByRank(
      layers.map((layer) => traces.get(layer)!),
      spread,
    ).forEach((offset, index) =>
      allocated.set(layers[index]!, { kind: "unstructured", sparsity: sparsities[index]! + offset }),
    );
  }
  return allocated;
}
