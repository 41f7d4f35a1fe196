import path from "node:path";
import type { Model } from "../../../models/model";
import type { Edits } from "../../../models/scope";
import { type Adapter, adamW, hasLabels, train, type TrainOptions } from "../../../training";
import type { Details, ModelProblem } from "../../method";
import { holdBack, type Split } from "./hold-back";
import type { Budget, RetrainOptions } from "./options";
import { scaleFreeFactors, withRateFactors } from "./rates";

/** What is a method's own in its training. All that its hooks change must be among the adapter's tensors. */
export interface Regimen extends Pick<
  TrainOptions,
  "optimizer" | "schedule" | "penalty" | "beforeUpdate" | "afterUpdate"
> {
  label: string;
  adapter: Adapter;
  /** Brings the adapter's merges up to date with training. */
  settle?(): void;
  /** For `scaleFree`: the size that a tensor's entries may reach, where their starting size does not tell. */
  sizes?: ReadonlyMap<string, number>;
}

/** Times that the held-out loss is measured after the start. */
const MEASUREMENTS = 4;

/** The trainer's options for a budget. */
export const withinBudget = ({ steps, batchSize, accumulation }: Budget, { training, heldOut }: Split) => ({
  data: training,
  steps,
  accumulation,
  batchSize: Math.min(batchSize, training.size),
  heldOut: heldOut.size > 0 ? { data: heldOut, every: Math.ceil(steps / MEASUREMENTS) } : undefined,
});

/** Trains the whole model and writes what changed. Held-out loss is always that of the model as it would be written. */
export async function retrain(
  problem: ModelProblem,
  options: RetrainOptions,
  { settle, sizes, optimizer = adamW(), ...regimen }: Regimen,
): Promise<Details> {
  const { model, runtime, reporter, seed, scratch } = problem;
  const budgeted = withinBudget(options, holdBack(problem, options.validation));
  const trainable = outsideLayers(model, options.alsoTrain);
  const share = hasLabels(model, problem.data) ? options.distillation : 1;
  const factors = options.scaleFree
    ? await scaleFreeFactors(model, regimen.adapter, trainable, sizes)
    : undefined;

  const judging = { edits: merging(regimen.adapter), prepare: settle, preferLabels: true };
  const { weights, changed, heldOutLoss } = await train({
    ...regimen,
    ...budgeted,
    learningRate: options.learningRate,
    optimizer: withRateFactors(optimizer, (name) => factors?.get(name) ?? 1),
    distillation: share ? { teacher: model.weights, share, temperature: options.temperature } : undefined,
    heldOut: budgeted.heldOut && { ...budgeted.heldOut, ...judging },
    resume: { file: path.join(scratch, "training.safetensors") },
    model,
    trainable,
    runtime,
    reporter,
    seed,
  });
  settle?.();
  for (const name of changed) await problem.write(name, await weights.read(name));
  if (heldOutLoss && heldOutLoss.after > heldOutLoss.before) {
    reporter.warn(
      `Training raised the held-out loss from ${heldOutLoss.before.toFixed(3)} to ${heldOutLoss.after.toFixed(3)}. Lower learningRate, or give more samples.`,
    );
  }
  return { heldOutLoss };
}

const merging = ({ merges }: Adapter): Edits => ({
  parameter: (name, value) => merges?.get(name)?.(value) ?? value,
});

/** Layers are never among them, so those that the user left out stay as they are. */
function outsideLayers({ parameters, layers }: Model, which: RetrainOptions["alsoTrain"]): string[] {
  const inLayers = new Set(layers.map(({ tensor }) => tensor));
  return [...parameters].flatMap(([name, { length: rank }]) =>
    !inLayers.has(name) && (which === "everything" || (which === "vectors" && rank === 1)) ? [name] : [],
  );
}
