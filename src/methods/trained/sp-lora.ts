import { total } from "../../core/collections";
import { UserError } from "../../core/errors";
import { countZeros } from "../../core/tensor";
import { hasLabels, lora, loraNames } from "../../training";
import { wholeModel } from "../method";
import { budgetOptions, rateOptions } from "./common/options";
import { entrySize } from "./common/rates";
import { retrain } from "./common/retrain";

const NO_LOSS_FIX = "Prune the dense model with ast, which learns from the dense model's outputs.";

export const spLora = wholeModel({
  id: "sp-lora",
  title: "SP-LoRA",
  summary: "Recovers an already pruned model with masked low-rank updates. Every zero stays.",
  paper: "SP-LoRA: Sparsity-Preserved Low-Rank Adaptation for Sparse Large Language Model",
  departures: [
    "The masked weights are rebuilt for the backward pass, not overwritten in place and restored.",
    "With `scaleFree`, the factors' learning rates follow the size of the layer's weights and the model's width.",
    "The defaults train on a thousandth of the paper's tokens.",
  ],
  needs: "training",
  targets: [],
  defaultSamples: 1024,
  options: {
    rank: { default: 16, min: 1, integer: true, help: "The rank of each layer's update." },
    ...budgetOptions({ steps: 250, batchSize: 4 }),
    ...rateOptions(0.12),
  },
  presets: { paper: { steps: 1900, accumulation: 128, learningRate: 1e-3, scaleFree: false } },
  // Values, gradients and two moments.
  memory: ({ layers }, { rank }) => 16 * rank * total(layers.map(({ rows, columns }) => rows + columns)),
  objection: ({ task }) =>
    task === "causal-lm" || task === "classification"
      ? undefined
      : {
          problem: "sp-lora learns from next tokens or class labels, and this model predicts neither.",
          fix: NO_LOSS_FIX,
        },
  async prune(problem, options) {
    const { model, data, seed, reporter } = problem;
    if (!hasLabels(model, data)) {
      throw new UserError({
        problem: "sp-lora trains a classifier on labels, and the calibration data has none.",
        fix: `Give labelled data. Or: ${NO_LOSS_FIX}`,
      });
    }
    const layers = [...problem.targets.keys()];
    const adapter = lora(model, { rank: options.rank, keepZeros: true, layers, seed });
    const sizes = new Map<string, number>();
    let zeros = 0;
    for (const layer of layers) {
      const weight = await model.weights.read(layer.tensor);
      const { a, b } = loraNames(layer);
      // With entries of this size in B, those of B A are as large as the weights.
      sizes.set(b, entrySize(weight) / (entrySize(adapter.trained.get(a)!) * Math.sqrt(options.rank)));
      zeros += countZeros(weight);
    }
    if (zeros === 0) reporter.warn("The layers have no zeros to keep, so sp-lora is plain LoRA here.");
    return { details: await retrain(problem, options, { label: "SP-LoRA", adapter, sizes }) };
  },
});
