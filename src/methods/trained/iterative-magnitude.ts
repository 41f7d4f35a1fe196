import { wholeModel } from "../method";
import { IN_ROUNDS, LOOP_DEPARTURES, LOOP_OPTIONS } from "./nepenthe/options";
import { byMagnitude } from "./nepenthe/pruners";
import { removeLinearLayers } from "./nepenthe/removal";
import { pruneInRounds } from "./nepenthe/rounds";
import { Trainee } from "./nepenthe/trainee";

export const iterativeMagnitude = wholeModel({
  ...IN_ROUNDS,
  id: "iterative-magnitude",
  title: "Iterative magnitude",
  summary: "Removes the smallest weights and retrains, round by round. The baseline for NEPENTHE.",
  paper: "Learning both Weights and Connections for Efficient Neural Networks",
  departures: [
    ...LOOP_DEPARTURES,
    "One threshold serves all layers, and only those that feed a rectifier are pruned, to match NEPENTHE.",
    "A layer that ends with zero entropy is removed, as NEPENTHE would.",
  ],
  options: LOOP_OPTIONS,
  async prune(problem, options) {
    const trainee = new Trainee(problem, options);
    return removeLinearLayers(problem, trainee, await pruneInRounds(problem, trainee, options, byMagnitude));
  },
});
