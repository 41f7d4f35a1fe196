import { randomBytes } from "node:crypto";
import path from "node:path";
import { formatTarget, sparsityOf } from "../../methods/target";
import type { Model } from "../../models/model";
import type { StepPlan } from "../plan";
import { recipeFromRequest } from "../recipes/write";
import type { LayerReport, PrunedLayer, RunRecord, StepRecord } from "../reports";
import type { PruneRequest } from "../requests";
import { summarize, weightsIn, zerosIn } from "../summaries";
import type { StepResult } from "./step";

/** Sorts by time, and is safe as a file name. */
export const newRunId = (now: Date): string =>
  `${now.toISOString().slice(0, 19).replace(/[-:]/g, "").replace("T", "-")}-${randomBytes(3).toString("hex")}`;

/** The request as it can be repeated from any folder. */
export function withAbsolutePaths(request: PruneRequest): PruneRequest {
  const { model, out, data, evaluation, recipe } = request;
  const absolute = (options: typeof data) =>
    options && { ...options, files: options.files.map((file) => path.resolve(file)) };
  return {
    ...request,
    model: path.resolve(model),
    out: path.resolve(out),
    data: absolute(data),
    evaluation: absolute(evaluation),
    recipe: recipe && path.resolve(recipe),
  };
}

export const stepRecord = (
  { method, target, options, budget, refine }: StepPlan,
  result?: StepResult,
): StepRecord => ({
  method: method.id,
  target: target ? formatTarget(target) : null,
  options,
  budget,
  refine,
  departures: [...(method.departures ?? [])],
  chosen: result?.chosen,
  details: result?.details,
});

/** A recipe, to be kept in `folder`, that repeats the run with the choices that its methods made, if any did. */
export function chosenRecipeOf(
  request: PruneRequest,
  results: readonly StepResult[],
  folder: string,
): string | undefined {
  if (!results.some(({ chosen }) => chosen)) return undefined;
  const steps = request.steps.map((step, index) => ({
    ...step,
    options: results[index]!.chosen ?? step.options,
  }));
  const out = request.out.replace(/(\.(gguf|onnx|packed))?$/i, "-again$1");
  return recipeFromRequest({ ...request, steps, out }, folder);
}

/** Each layer's sparsity if the plans are met. */
export const predictedLayers = ({ layers }: Model, plans: readonly StepPlan[]): LayerReport[] =>
  layers.map((layer) => ({
    ...summarize(layer),
    sparsity: Math.max(
      0,
      ...plans.flatMap(({ targets }) => (targets.has(layer) ? sparsityOf(targets.get(layer)!) : [])),
    ),
  }));

/** Adds to each layer what the last step that pruned it asked for and measured. */
export function layerOutcomes(
  counted: readonly LayerReport[],
  plans: readonly StepPlan[],
  results: readonly StepResult[],
  parameters: number,
): Pick<RunRecord, "layers" | "sparsity" | "modelSparsity"> {
  const outcomes = new Map<string, Pick<PrunedLayer, "target" | "spared">>();
  for (const { spared } of plans)
    for (const [{ name }, reason] of spared) outcomes.set(name, { target: null, spared: reason });
  plans.forEach(({ method, targets }, step) => {
    for (const [{ name }, target] of targets)
      outcomes.set(name, {
        target: method.targets.length > 0 ? formatTarget(target) : null,
        ...results[step]?.figures[name],
      });
  });
  return {
    layers: counted.map((layer) => ({ ...layer, target: null, ...outcomes.get(layer.name) })),
    sparsity: zerosIn(counted) / weightsIn(counted),
    modelSparsity: zerosIn(counted) / parameters,
  };
}
