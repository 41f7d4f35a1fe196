import { reconstructionError } from "../../analysis/reconstruction";
import { InputMeter } from "../../calibration/measure";
import { requireFinite, stagesWithLayers, type StageVisit } from "../../calibration/pass";
import { gram } from "../../calibration/statistics";
import { UserError } from "../../core/errors";
import { allFinite, copyOf, countZeros, type Tensor } from "../../core/tensor";
import { roundTo } from "../../formats/precision";
import { filesKeptApart, type Solver, solveLayer, statisticsOf } from "../../methods/solve-layer";
import { matrixOf, storedOf, weightCount } from "../../models/matrix";
import type { Layer } from "../../models/model";
import type { LayerReport } from "../reports";
import { summarize } from "../summaries";
import { correctDrift } from "./drift";
import type { LayerFigures, StepContext, StepResult } from "./step";
import type { StoredTensor } from "./tensor-folder";

/** What a finished stage leaves in the workspace, which is all that a resumed run needs of it. */
interface Finished {
  changes: StoredTensor[];
  factors: StoredTensor[];
  layers: (LayerReport & LayerFigures)[];
  warnings: string[];
}

const nothingYet = (): Finished => ({ changes: [], factors: [], layers: [], warnings: [] });

/** Per stage: measure its inputs while it is dense, prune its layers, then run it again to feed the next. */
export async function pruneLayerwise(context: StepContext, solver: Solver): Promise<StepResult> {
  const { model, plan, calibration, runtime, reporter, spill } = context;
  const figures: Record<string, LayerFigures> = {};
  let done = 0;
  const report = ({ layers, warnings }: Finished) => {
    for (const { name, tokens, gramTrace, reconstructionError, details } of layers) {
      figures[name] = { tokens, gramTrace, reconstructionError, details };
    }
    for (const warning of warnings) reporter.warn(warning);
    reporter.layers(layers);
    reporter.progress("Pruning", (done += layers.length), plan.targets.size);
  };
  reporter.progress("Pruning", 0, plan.targets.size);

  if (!calibration) {
    for (const layer of plan.targets.keys()) {
      const finished = nothingYet();
      await pruneLayer(
        context,
        solver,
        layer,
        requireFinite(layer.tensor, await model.weights.read(layer.tensor)),
        finished,
      );
      report(finished);
    }
    return { model, figures };
  }
  const pass = { model, sources: calibration.byFile, runtime, spill };
  const densePass = solver.method.correctsDrift?.(model, solver.options)
    ? stagesWithLayers({ ...pass, spill: spill && { ...spill, folder: `${spill.folder}-dense` } })
    : undefined;
  for await (const visit of stagesWithLayers(pass)) {
    const dense: StageVisit | undefined = (await densePass?.next())?.value;
    report((await resumeStage(context, visit)) ?? (await pruneStage(context, solver, visit, dense)));
    if (done === plan.targets.size) break;
  }
  return { model, figures };
}

async function resumeStage(
  { workspace, key, changes, factors }: StepContext,
  visit: StageVisit,
): Promise<Finished | undefined> {
  const finished = await workspace.recall<Finished>(`${key}-stage-${visit.index}`);
  for (const stored of finished?.factors ?? []) factors.adopt(stored);
  for (const stored of finished?.changes ?? []) {
    changes.adopt(stored);
    visit.parameters[stored.name] = await changes.read(stored.name);
  }
  return finished;
}

async function pruneStage(
  context: StepContext,
  solver: Solver,
  visit: StageVisit,
  dense?: StageVisit,
): Promise<Finished> {
  const { plan, calibration, workspace, key } = context;
  const layers = visit.layers.filter((layer) => plan.targets.has(layer));
  // Reconstruction errors need the Gram matrix, whether or not the method does.
  const meter = new InputMeter(
    layers,
    [gram, ...statisticsOf(solver)],
    filesKeptApart(solver, calibration!.byFile.length),
  );
  await visit.observe(meter.probe);
  if (dense && layers.length > 0) await correctDrift(context, visit, dense, layers, meter);
  const finished = nothingYet();
  for (const layer of layers) {
    visit.parameters[layer.tensor] = await pruneLayer(
      context,
      solver,
      layer,
      visit.parameters[layer.tensor]!,
      finished,
      meter,
    );
  }
  await workspace.remember(`${key}-stage-${visit.index}`, finished);
  return finished;
}

/** Prunes and saves one layer, and returns its tensor as the output will hold it. */
async function pruneLayer(
  { plan, runtime, seed, changes, factors, earlierFactors, precisionOf }: StepContext,
  solver: Solver,
  layer: Layer,
  stored: Tensor,
  finished: Finished,
  meter?: InputMeter,
): Promise<Tensor> {
  const weight = matrixOf(layer, stored);
  const warn = (message: string) => void finished.warnings.push(`${layer.name}: ${message}`);
  const solution = await solveLayer(
    solver,
    {
      layer,
      weight,
      target: plan.targets.get(layer)!,
      factors: earlierFactors?.(layer),
      runtime,
      seed,
      warn,
    },
    meter,
  );
  if (!allFinite(solution.weight)) {
    throw new UserError({
      problem: `${solver.method.id} gave NaN or infinite weights for ${layer.name}.`,
      fix: "Use more, and more varied, calibration data, raise the damping, or exclude the layer.",
    });
  }
  // Round first, so that the error and the later stages are those of the file as written.
  const precision = precisionOf(layer.tensor);
  const pruned = precision === "float32" ? solution.weight : copyOf(solution.weight);
  roundTo(precision, pruned.data);
  const result = storedOf(layer, pruned, stored.shape);
  finished.changes.push(await changes.write(layer.tensor, result, precision));
  for (const [name, factor] of Object.entries(solution.factors ?? {})) {
    finished.factors.push(await factors.write(`${layer.name}.${name}`, factor, "float32"));
  }
  finished.layers.push({
    ...summarize(layer),
    sparsity: countZeros(pruned) / weightCount(layer),
    tokens: meter?.of(layer).tokens,
    gramTrace: meter?.gramTrace(layer),
    reconstructionError: meter && (await reconstructionError(runtime, meter, layer, weight, pruned)),
    details: solution.details,
  });
  return result;
}
