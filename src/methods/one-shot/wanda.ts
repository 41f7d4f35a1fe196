import { columnSquares } from "../../calibration/statistics";
import { withoutMarked } from "../../linalg/select";
import { layerwise } from "../method";
import { fallBackToMagnitude, groupOption, maskOf, scaledMagnitudes } from "./scoring";

export const wanda = layerwise({
  id: "wanda",
  title: "Wanda",
  summary: "Ranks each weight by its size times its input's size. Fast, and leaves kept weights as they are.",
  paper: "A Simple and Effective Pruning Approach for Large Language Models",
  needs: "activations",
  targets: ["unstructured", "pattern"],
  options: { group: groupOption("row") },
  statistics: () => [columnSquares],
  async prune(problem, { group }) {
    const { weight, target, measured } = problem;
    if (measured.tokens === 0) return fallBackToMagnitude(problem, group);
    const scores = scaledMagnitudes(weight, measured.get(columnSquares).data.map(Math.sqrt));
    return { weight: withoutMarked(weight, maskOf(scores, target, group)) };
  },
});
