import { InputMeter } from "../../../calibration/measure";
import { type PassOptions, stagesWithLayers, type StageVisit } from "../../../calibration/pass";
import { gram } from "../../../calibration/statistics";
import { total } from "../../../core/collections";
import { UserError } from "../../../core/errors";
import { formatShare } from "../../../core/humanize";
import type { Tensor } from "../../../core/tensor";
import type { Architecture, Layer } from "../../../models/model";
import type { Details, ModelProblem, ModelSolution } from "../../method";
import { resolveOptions } from "../../options";
import { formatTarget, sparsityOf, type Target } from "../../target";
import { sparseGpt } from "../sparsegpt";
import { allocate } from "./allocation";
import { type Scoring, StateMeter } from "./scores";
import { bestStates, forgetting, keepingStates, silencingOthers, transitionMask } from "./transition";

/** The path of the mixer that a layer belongs to. */
const mixerOf = ({ name }: Layer) => name.slice(0, name.lastIndexOf("."));

export const stateCount = ({ layers, parameters }: Architecture): number =>
  parameters.get(`${mixerOf(layers[0]!)}.A_log`)![1]!;

const passOf = ({ model, dataByFile, runtime, spill }: ModelProblem): PassOptions => ({
  model,
  sources: dataByFile,
  runtime,
  spill,
});

interface Block {
  visit: StageVisit;
  mixer: string;
  /** Those to prune. The first one's target is A_log's. */
  layers: Layer[];
  states: StateMeter;
}

/** Each block with a layer to prune, fed by the earlier ones as the caller left them. */
async function* blocksToPrune(problem: ModelProblem, scoring: Scoring): AsyncGenerator<Block> {
  const { targets, reporter } = problem;
  let done = 0;
  reporter.progress("Pruning", done, targets.size);
  for await (const visit of stagesWithLayers(passOf(problem))) {
    const layers = visit.layers.filter((layer) => targets.has(layer));
    if (layers.length === 0) continue;
    const mixer = mixerOf(layers[0]!);
    yield {
      visit,
      mixer,
      layers,
      states: new StateMeter(mixer, visit.parameters[`${mixer}.A_log`]!.shape, scoring),
    };
    reporter.progress("Pruning", (done += layers.length), targets.size);
    if (done === targets.size) return;
  }
}

/** Prunes entries of A_log and, given `projections`, the linear maps too, by SparseGPT. */
export async function pruneEntries(
  problem: ModelProblem,
  scoring: Scoring,
  projections?: { alpha: number; damping: number },
): Promise<ModelSolution> {
  const { targets, runtime, reporter, seed } = problem;
  const allocated = projections
    ? await allocate(problem, passOf(problem), projections.alpha)
    : new Map<Layer, Target>();
  const options = resolveOptions(sparseGpt, projections && { damping: projections.damping });
  const prunedEntries: Record<string, number> = {};
  const layerDetails: Record<string, Details> = {};

  for await (const { visit, mixer, layers, states } of blocksToPrune(problem, scoring)) {
    const replace = (name: string, value: Tensor) => problem.write(name, (visit.parameters[name] = value));
    const swept = layers.filter((layer) => allocated.has(layer));
    const meter = new InputMeter(swept, [gram]);
    await visit.observe(states.probe, meter.probe);

    const name = `${mixer}.A_log`;
    const mask = transitionMask(states.scores(), targets.get(layers[0]!)!);
    await replace(name, forgetting(visit.parameters[name]!, mask));
    prunedEntries[name] = total(mask.data);

    for (const layer of swept) {
      const [weight, target] = [visit.parameters[layer.tensor]!, allocated.get(layer)!];
      const warn = (message: string) => reporter.warn(`${layer.name}: ${message}`);
      const solution = await sparseGpt.prune(
        { layer, weight, target, measured: meter.of(layer), runtime, seed, warn },
        options,
      );
      await replace(layer.tensor, solution.weight);
      layerDetails[layer.name] = { ...solution.details, allocated: formatTarget(target) };
    }
  }
  return { details: { prunedEntries }, layerDetails };
}

/** Removes equally many states from every block, which makes an ordinary, smaller Mamba. */
export async function removeStates(problem: ModelProblem, scoring: Scoring): Promise<ModelSolution> {
  const { model, write } = problem;
  const before = stateCount(model);
  const after = statesToKeep(problem, before);
  const keptStates: Record<string, number[]> = {};
  for await (const { visit, mixer, states } of blocksToPrune(problem, scoring)) {
    await visit.observe(states.probe);
    const kept = (keptStates[mixer] = bestStates(states.scores(), after));
    const [ratesName, selectorName] = [`${mixer}.A_log`, `${mixer}.x_proj.weight`];
    const { logRates, selector } = keepingStates(
      visit.parameters[ratesName]!,
      visit.parameters[selectorName]!,
      kept,
    );
    await write(ratesName, logRates);
    await write(selectorName, selector);
    visit.parameters[selectorName] = silencingOthers(visit.parameters[selectorName]!, before, kept);
  }
  return { model: model.resized!({ state_size: after }), details: { keptStates } };
}

function statesToKeep({ model, targets }: ModelProblem, states: number): number {
  const [target, ...others] = [...targets.values()] as [Target, ...Target[]];
  const isUniform =
    targets.size === model.layers.length &&
    others.every((other) => formatTarget(other) === formatTarget(target));
  if (target.kind === "pattern" || !isUniform) {
    throw new UserError({
      problem: "A Mamba has one state size, so state removal takes one sparsity for the whole model.",
      fix: "Give a sparsity such as 0.5, with no pattern, budget, rules or choice of layers.",
    });
  }
  const kept = states - Math.round(sparsityOf(target) * states);
  if (kept > 0) return kept;
  throw new UserError({
    problem: `A sparsity of ${formatShare(target.sparsity)} would remove all ${states} states.`,
    fix: `Give at most ${formatShare(1 - 1 / states)}.`,
  });
}
