import { stageByStage, type StageVisit } from "../../calibration/pass";
import { gram } from "../../calibration/statistics";
import { mapValues, range } from "../../core/collections";
import { takeRows, type Tensor, tensor } from "../../core/tensor";
import { batchTypes } from "../../data/dataset";
import {
  add,
  compute,
  dependencies,
  div,
  type Expr,
  type Feeds,
  gather,
  input,
  isOp,
  lengthOf,
  matmul,
  Program,
  reshape,
  sub,
  vector,
} from "../../graph";
import { inverse } from "../../linalg/cholesky";
import { withUnitDiagonal } from "../../linalg/diagonal";
import { matrixOf, storedOf } from "../../models/matrix";
import type { Layer, Model } from "../../models/model";
import { type LayerUse, Scope } from "../../models/scope";
import { type Cut, Slicing } from "../../models/structure";
import { type StageTrace, traceStage } from "../../models/trace";
import { addInto } from "../../training/in-place";
import type { ModelProblem } from "../method";
import { dampedFactor } from "../one-shot/hessian";
import { keepingZeros, wasPruned } from "./refit";

export interface Repair extends Pick<
  ModelProblem,
  "model" | "targets" | "data" | "runtime" | "reporter" | "spill"
> {
  cut: Cut;
  /** `model` after the cut. */
  smaller: Model;
  /** Sets a parameter of `smaller`. */
  write(name: string, value: Tensor): Promise<void>;
}

/** Of each input's own energy, so that a few huge inputs do not freeze the rest. */
const DAMPING = 0.01;
const DENSE = "dense/";

/**
 * Runs both models stage by stage, and refits the layers that lost inputs to give what they gave before.
 * A stage's last layer, if it adds straight into the residual stream, is fitted to restore that stream, and
 * so makes up for earlier errors and for the removed blocks that followed it.
 */
export async function repair(job: Repair): Promise<void> {
  const { model, smaller, cut, data, runtime, reporter, spill } = job;
  const slicing = new Slicing(cut);
  const origins = new Map(model.layers.map((layer) => [slicing.renamed(layer.name), layer]));
  const damaged = damagedLayers(job);
  const pass = { sources: [data], runtime };

  let densePass: AsyncGenerator<StageVisit> | undefined;
  let dense!: StageVisit;
  /** Moves the dense pass on to the stage that became this one. */
  async function catchUp(index: number): Promise<void> {
    while (!dense || stageAfterCut(dense) < index) dense = (await densePass!.next()).value;
  }
  const blocks = [...cut].find(([{ kind }]) => kind === "blocks")?.[1];
  const stageAfterCut = ({ index, count, layers }: StageVisit) => {
    if (!blocks || index === 0) return index;
    return index === count - 1 ? blocks.length + 1 : blocks.indexOf(layers[0]!.block!) + 1;
  };

  let remaining = smaller.layers.length;
  for await (const visit of stageByStage({ ...pass, model: smaller, spill })) {
    const denseSpill = { ...spill, folder: `${spill.folder}-dense` };
    densePass ??= stageByStage({ ...pass, model, spill: denseSpill, batches: visit.batches });
    const trace = traceStage(visit.stage, await typesOfOne(visit));
    const allowed = visit.layers.filter(
      (layer) => layer.groups === 1 && job.targets.has(origins.get(layer.name)!),
    );
    const last = allowed.find(({ name }) => name === addsToStream(trace));
    const others = allowed.filter((layer) => layer !== last && damaged.has(origins.get(layer.name)!));

    await catchUp(visit.index);
    for (const round of inRounds(others, trace))
      await refit(
        job,
        visit,
        round,
        asBefore(
          job,
          dense,
          round.map(({ name }) => origins.get(name)!),
          slicing,
        ),
      );
    if (last) {
      await catchUp(visit.index + 1);
      await refit(job, visit, [last], streamAsBefore(job, dense));
    }
    remaining -= visit.layers.length;
    reporter.progress("Repairing", smaller.layers.length - remaining, smaller.layers.length);
    if (remaining === 0) return;
  }
}

/** The readers of what was cut. Losing whole modules changes the inputs of every other coupling's readers. */
function damagedLayers({ model, cut }: Repair): Set<Layer> {
  const shrunk = [...cut].filter(([{ count }, kept]) => kept.length < count).map(([coupling]) => coupling);
  const inner = shrunk.some(({ prefixes }) => prefixes)
    ? model.couplings!().filter(({ locked }) => !locked)
    : [];
  return new Set([...shrunk, ...inner].flatMap(({ readers }) => readers.map(({ layer }) => layer)));
}

const typesOfOne = async (visit: StageVisit) =>
  mapValues(await visit.inputsOf(0), ({ dtype, shape }) => ({ dtype, shape: shape.with(0, 1) }));

/** The stage's last layer, if its output reaches the residual stream through sums alone. */
function addsToStream({ uses, outputs: { hidden } }: StageTrace): string | undefined {
  const last = uses.at(-1);
  if (!last || !hidden) return undefined;
  const summed = dependencies([hidden], (expr) =>
    isOp(expr, "Add") || isOp(expr, "Reshape") ? expr.inputs : [],
  );
  return summed.includes(last.output) ? last.layer.name : undefined;
}

/** Each round's inputs depend on no layer of the same or a later round. */
function inRounds(layers: readonly Layer[], trace: StageTrace): Layer[][] {
  if (layers.length === 0) return [];
  const useOf = ({ name }: Layer) => trace.uses.find(({ layer }) => layer.name === name)!;
  const outputs = new Set(layers.map((layer) => useOf(layer).output));
  const ready = layers.filter(
    (layer) => !dependencies([useOf(layer).input]).some((expr) => outputs.has(expr)),
  );
  return [
    ready,
    ...inRounds(
      layers.filter((layer) => !ready.includes(layer)),
      trace,
    ),
  ];
}

/** For a batch, what each layer's output lacks, as [1, tokens, rows], and the feeds that this takes. */
type Shortfall = (
  batch: number,
  trace: StageTrace,
  uses: LayerUse[],
  matrices: Expr[],
) => Promise<{ errors: Expr[]; feeds: Feeds }>;

const prefixed = (values: Feeds): Feeds =>
  Object.fromEntries(Object.entries(values).map(([name, value]) => [DENSE + name, value]));

/** Against the dense layers' outputs on the dense network's inputs. */
function asBefore(job: Repair, dense: StageVisit, layers: readonly Layer[], slicing: Slicing): Shortfall {
  const kept = layers.map((layer) => {
    const { shape } = dense.parameters[layer.tensor]!;
    const axis = layer.transposed ? shape.length - 1 : 0;
    return takeRows(
      matrixOf(layer, dense.parameters[layer.tensor]!),
      slicing.entries(layer.tensor, axis, layer.rows),
    );
  });
  const constants = prefixed({ ...dense.parameters, ...Object.fromEntries(kept.entries()) });
  return async (batch, _, uses, matrices) => {
    const state = await dense.inputsOf(batch);
    const scope = Scope.root({ parameter: (name, value) => input(DENSE + name, value) });
    (await stageFor(job, job.model, dense, batch)).build(
      scope,
      mapValues(state, (type, name) => input(DENSE + name, type)),
    );
    const errors = layers.map(({ name }, at) => {
      const { observation } = scope.recording.uses.find(({ layer }) => layer.name === name)!;
      const wanted = matmul(observation.rows(), input(DENSE + at, kept[at]!), { transposeB: true });
      return sub(wanted, matmul(uses[at]!.observation.rows(), matrices[at]!, { transposeB: true }));
    });
    return { errors, feeds: { ...constants, ...prefixed(state) } };
  };
}

/** Against the residual stream with which the dense network enters `next`. */
function streamAsBefore({ cut }: Repair, next: StageVisit): Shortfall {
  const channels = [...cut].find(([{ kind }]) => kind === "residual")?.[1];
  return async (batch, { outputs: { hidden } }) => {
    const stream = (await next.inputsOf(batch)).hidden!;
    const whole = input(`${DENSE}hidden`, stream);
    const wanted = channels ? gather(whole, vector(channels, "int32"), -1) : whole;
    return {
      errors: [reshape(sub(wanted, hidden!), [1, -1, lengthOf(wanted, -1)])],
      feeds: prefixed({ hidden: stream }),
    };
  };
}

const stageFor = async ({ data, runtime }: Repair, model: Model, visit: StageVisit, batch: number) =>
  (await model.stages(batchTypes(data, visit.batches[batch]!.indices.length), runtime))[visit.index]!;

async function refit(
  job: Repair,
  visit: StageVisit,
  layers: readonly Layer[],
  shortfall: Shortfall,
): Promise<void> {
  const weights = layers.map((layer) => matrixOf(layer, visit.parameters[layer.tensor]!));
  const named = Object.fromEntries(weights.map((weight, at) => [`matrix/${at}`, weight]));
  const matrices = Object.entries(named).map(([name, weight]) => input(name, weight));
  // For each layer, EᵀX and then the terms of XᵀX.
  const sums: Tensor[][] = [];
  for (const batch of visit.batches.keys()) {
    const state = await visit.inputsOf(batch);
    const trace = traceStage(await stageFor(job, job.smaller, visit, batch), state);
    const uses = layers.map(({ name }) => trace.uses.find(({ layer }) => layer.name === name)!);
    const { errors, feeds } = await shortfall(batch, trace, uses, matrices);
    const terms = uses.map(({ observation }, at) => {
      const x = observation.rows();
      return [matmul(errors[at]!, x, { transposeA: true }), ...gram.terms(x)];
    });
    const results = await new Program(job.runtime, terms.flat()).run({
      ...visit.parameters,
      ...named,
      ...state,
      ...feeds,
    });
    terms.forEach((own, at) => {
      if (batch === 0) sums[at] = own.map((term) => results.get(term));
      else own.forEach((term, index) => addInto(sums[at]![index]!, results.get(term)));
    });
  }
  for (const [at, layer] of layers.entries()) {
    const [pull, ...parts] = sums[at]!;
    const inputGram = tensor([layer.columns, layer.columns], gram.assemble(parts, layer.columns).data);
    const fitted = await solve(job, layer, weights[at]!, tensor(weights[at]!.shape, pull!.data), inputGram);
    visit.parameters[layer.tensor] = storedOf(layer, fitted, visit.parameters[layer.tensor]!.shape);
    await job.write(layer.tensor, visit.parameters[layer.tensor]!);
  }
}

/** W + EᵀX (G + λ diag G)⁻¹, where `pull` is EᵀX and G is XᵀX. */
async function solve(
  { runtime, reporter }: Repair,
  layer: Layer,
  weight: Tensor,
  pull: Tensor,
  inputGram: Tensor,
): Promise<Tensor> {
  const { unit, scales } = withUnitDiagonal(inputGram);
  const warn = (message: string) => reporter.warn(`${layer.name}: ${message}`);
  const { factor, damping } = await dampedFactor({ runtime, layer, warn }, unit, DAMPING);
  const operands = [weight, pull, await inverse(runtime, factor), tensor([scales.length], scales)] as const;
  const dense = await compute(runtime, operands, (w, p, inverted, s) =>
    add(w, div(matmul(div(p, s), inverted), s)),
  );
  if (!wasPruned(weight)) return dense;

  for (const column of range(layer.columns)) inputGram.data[column * (layer.columns + 1)]! *= 1 + damping;
  return keepingZeros(runtime, weight, dense, inputGram);
}
