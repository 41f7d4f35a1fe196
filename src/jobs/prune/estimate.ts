import { availableParallelism } from "node:os";
import { total } from "../../core/collections";
import { bytesOf, sizeOf } from "../../core/tensor";
import { batchTypes, type Dataset } from "../../data/dataset";
import { weightCount } from "../../models/matrix";
import type { Model } from "../../models/model";
import { type StageTrace, traceStages } from "../../models/trace";
import type { Runtime } from "../../runtime/runtime";
import type { Destination } from "../destination";
import type { StepPlan } from "../plan";
import type { Estimate } from "../reports";
import type { Resources } from "../requests";
import { DEFAULT_MEMORY_BUDGET } from "../resources";
import { parameterCount } from "../summaries";

// Rough rates for one modern CPU core. They give the order of magnitude; the progress bar then measures.
const OPERATIONS_PER_SECOND = 5e10;
const WEIGHTS_PER_SECOND = 2e7;
const PROCESS_BYTES = 3e8;

interface Planned {
  model: Model;
  plans: readonly StepPlan[];
  destination: Destination;
  calibration?: Dataset;
  evaluation?: Dataset;
  resources?: Resources;
}

export async function estimate(planned: Planned, runtime: Runtime): Promise<Estimate> {
  const { model, plans, destination, calibration, evaluation, resources } = planned;
  const traced = async (data?: Dataset) =>
    data ? traceStages(await model.stages(batchTypes(data, 1), runtime), batchTypes(data, 1)) : [];
  const [calibrating, evaluating] = [await traced(calibration), await traced(evaluation)];

  const uses = calibrating.flatMap((trace) => trace.uses);
  const gramWork = total(
    [...new Map(uses.map((use) => [use.observation, use])).values()].map(
      ({ layer, output }) => (sizeOf(output.shape) / layer.rows) * layer.groups * layer.columns ** 2,
    ),
  );
  const passWork = (calibration?.size ?? 0) * (2 * forwardWork(calibrating) + gramWork);
  const solveWork = ({ method, options, refine, targets }: StepPlan) =>
    total(
      [...targets.keys()].map(
        (layer) => (method.work?.(layer, options) ?? 0) + 2 * refine * weightCount(layer) * layer.columns,
      ),
    );
  // A gradient costs about three forward passes; a training step is taken to see four samples.
  const gradientWork = ({ method, options }: StepPlan) =>
    3 *
    forwardWork(calibrating) *
    (method.needs === "training"
      ? 4 * Number(options.steps ?? 0)
      : method.needs === "gradients"
        ? calibration!.size
        : 0);
  const work =
    total(plans.map((plan) => passWork + solveWork(plan) + gradientWork(plan))) +
    2 * (evaluation?.size ?? 0) * forwardWork(evaluating);
  const threads = resources?.threads ?? availableParallelism();

  const changed = new Set(plans.flatMap(({ targets }) => [...targets.keys()].map(({ tensor }) => tensor)));
  return {
    outputBytes: model.savedBytes(changed, destination),
    memoryBytes: Math.round(PROCESS_BYTES + peakBytes(planned, calibrating)),
    seconds: 1 + work / (OPERATIONS_PER_SECOND * threads) + parameterCount(model) / WEIGHTS_PER_SECOND,
  };
}

/** Operations in one sample's matrix products. A head's are judged from the size of its logits. */
function forwardWork(traces: readonly StageTrace[]): number {
  const uses = traces.flatMap((trace) => trace.uses);
  const logits = sizeOf(traces.at(-1)?.outputs.logits?.shape ?? [0]);
  return (
    2 *
    (total(uses.map(({ layer, output }) => sizeOf(output.shape) * layer.columns)) +
      logits * (uses[0]?.layer.columns ?? 0))
  );
}

function peakBytes({ model, plans, calibration, resources }: Planned, traces: readonly StageTrace[]): number {
  const largestTensor = 4 * Math.max(...[...model.parameters.values()].map(sizeOf));
  if (!calibration) return 3 * largestTensor;
  const widest = (bytes: (trace: StageTrace) => number) => Math.max(...traces.map(bytes));
  const stageWeights = widest(({ parameters }) => total([...parameters.values()].map(bytesOf)));
  const gramMatrix = 4 * Math.max(...model.layers.map(({ columns, groups }) => groups * columns ** 2));
  const activations = calibration.size * widest(({ inputs }) => total(Object.values(inputs).map(bytesOf)));
  // Weights, gradients and two optimiser moments.
  const training = plans.some(({ method }) => method.needs === "training") ? 16 * parameterCount(model) : 0;
  return (
    2 * stageWeights +
    5 * gramMatrix +
    Math.min(activations, resources?.memoryBudget ?? DEFAULT_MEMORY_BUDGET) +
    training
  );
}
