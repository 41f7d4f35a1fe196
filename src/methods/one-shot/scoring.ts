import { matrixShape, type Tensor, tensor } from "../../core/tensor";
import { type Contest, markLowest, type Mask, withoutMarked } from "../../linalg/select";
import type { LayerProblem, LayerSolution } from "../method";
import { shareOf, type Target } from "../target";

/** The sets of weights within which the lowest scores go. */
export const GROUPS = ["row", "layer", "column", "128-rows", "128-columns"] as const;
export type Group = (typeof GROUPS)[number];

export const groupOption = (preferred: Group) => ({
  default: preferred,
  choices: GROUPS,
  help: "The weights that compete with each other. A pattern has its own groups.",
});

const TILES: Record<Group, [height: number, width: number]> = {
  row: [1, Infinity],
  layer: [Infinity, Infinity],
  column: [Infinity, 1],
  "128-rows": [128, Infinity],
  "128-columns": [Infinity, 128],
};

export function contestOf(matrix: Tensor, target: Target, group: Group): Contest {
  if (target.kind === "pattern")
    return { height: 1, width: target.of, losers: () => target.of - target.keep };
  const [rows, columns] = matrixShape(matrix);
  const [height, width] = TILES[group];
  return {
    height: Math.min(height, rows),
    width: Math.min(width, columns),
    losers: (size) => shareOf(target.sparsity, size),
  };
}

/** |W[i, j]| * factors[j]. A zero weight scores below all others, even where a factor is 0. */
export function scaledMagnitudes(weight: Tensor, factors?: Float32Array): Tensor {
  const [rows, columns] = matrixShape(weight);
  const { data } = weight;
  const scores = new Float32Array(data.length);
  for (let row = 0, at = 0; row < rows; row++) {
    for (let column = 0; column < columns; column++, at++)
      scores[at] = data[at] === 0 ? -1 : Math.abs(data[at]!) * (factors ? factors[column]! : 1);
  }
  return tensor(weight.shape, scores);
}

/** The entries that the target removes, going by these scores. */
export const maskOf = (scores: Tensor, target: Target, group: Group): Mask =>
  markLowest(scores, contestOf(scores, target, group));

export const pruneByMagnitude = (weight: Tensor, target: Target, group: Group): Tensor =>
  withoutMarked(weight, maskOf(scaledMagnitudes(weight), target, group));

/** What a method that needs activations does for a layer that had none, such as an unused expert. */
export function fallBackToMagnitude({ weight, target, warn }: LayerProblem, group: Group): LayerSolution {
  warn("Calibration gave it no input, so it was pruned by magnitude. Use more, or more varied, data.");
  return { weight: pruneByMagnitude(weight, target, group), details: { fallback: "magnitude" } };
}
