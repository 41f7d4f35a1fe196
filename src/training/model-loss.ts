import { hasPositionwiseHead } from "../calibration/batching";
import { mapValues, prefixed, range, spans, total } from "../core/collections";
import { bytesOf, takeRows, type Tensor, tensor, tensorOf } from "../core/tensor";
import { batchTypes, type Dataset } from "../data/dataset";
import {
  dependencies,
  type Expr,
  type Feeds,
  flattenLeading,
  gather,
  input,
  lengthOf,
  reshape,
  stopGradient,
} from "../graph";
import type { Model, Stage, State, StateTypes } from "../models/model";
import { type Edits, Scope } from "../models/scope";
import { joinStages, traceStages } from "../models/trace";
import type { Runtime } from "../runtime/runtime";
import type { ChainBatch, Link } from "./chain";
import { type Imitation, requireClasses, sumCounted, summedLoss, type Targets, targetsOf } from "./objective";

/** Starts the names of a teacher's parameters and state. Data with such inputs holds its state before the last stage. */
export const TEACHER = "teacher/";

export interface ModelLossOptions {
  model: Model;
  data: Dataset;
  runtime: Runtime;
  batchSize: number;
  edits?: Edits;
  /** `teacher` is `model`, by default the same network, with other weights; `itself` is its own outputs, held constant. */
  imitate?: Imitation & { whom: "teacher" | "itself"; model?: Model };
  /** From logits [positions, classes], in place of cross-entropy. It needs no labels, so a window's last token counts. */
  positionLoss?: (logits: Expr) => Expr;
  /** The bytes that one graph's values may take. A model that needs more runs stage by stage. */
  memory?: number;
}

/** A model's task loss, summed over a batch, as a chain. */
export interface ModelLoss {
  readonly links: readonly Link[];
  /** At most `batchSize` samples, and the number of terms in their loss. */
  batch(indices: readonly number[]): Promise<ChainBatch & { terms: number }>;
}

export const GRAPH_MEMORY = 2 ** 30;

/** A backward pass holds about this many tensors the size of the logits. */
const LOGIT_COPIES = 8;

export async function modelLoss(options: ModelLossOptions): Promise<ModelLoss> {
  const { model, data, runtime, batchSize, memory = GRAPH_MEMORY } = options;
  const types = Object.fromEntries(
    Object.entries(batchTypes(data, batchSize)).filter(([name]) => !name.startsWith(TEACHER)),
  );
  const stages = await model.stages(types, runtime);
  const { logits } = traceStages(stages, types).at(-1)!.outputs;

  let chunk: number | undefined;
  if (hasPositionwiseHead(model) && LOGIT_COPIES * bytesOf(logits!) > memory) {
    const chunks = Math.ceil((LOGIT_COPIES * bytesOf(logits!)) / memory);
    chunk = Math.ceil((batchSize * lengthOf(logits!, 1)) / chunks);
  }
  const teacherStages = (await options.imitate?.model?.stages(types, runtime)) ?? stages;
  const linked = (arrange: (all: readonly Stage[]) => readonly Stage[]) =>
    linksOf(arrange(stages), arrange(teacherStages), types, options);
  let links = linked((all) => (chunk ? all.with(-1, onChosenPositions(all.at(-1)!, chunk)) : all));
  if (!chunk && total(links.map(valueBytes)) <= memory)
    links = linked((all) =>
      holdsTeacher(data) ? [joinStages(all.slice(0, -1)), all.at(-1)!] : [joinStages(all)],
    );

  return {
    links,
    async batch(indices) {
      // A short batch is filled with samples that do not count, so that one graph serves all.
      const batch = await data.take(range(batchSize).map((at) => indices[at] ?? indices[0]!));
      if (batch.labels && model.task === "classification")
        requireClasses(batch.labels, lengthOf(logits!, -1));
      const targets = targetsOf(model, batch, indices.length, !options.positionLoss);
      const parts = chunk ? inChunks(targets, chunk) : [feedsOf(targets)];
      return { inputs: batch.inputs, parts, terms: total(targets.counted.data) };
    },
  };
}

const holdsTeacher = ({ sampleTypes }: Dataset) =>
  Object.keys(sampleTypes).some((name) => name.startsWith(TEACHER));

function linksOf(
  stages: readonly Stage[],
  teacherStages: readonly Stage[],
  types: StateTypes,
  options: ModelLossOptions,
): Link[] {
  const { model, edits, imitate, positionLoss } = options;
  const inputsFor = (state: StateTypes, prefix = "") =>
    mapValues(state, (type, name) => input(prefix + name, type));
  const teacherEdits: Edits = { parameter: (name, value) => input(TEACHER + name, value) };
  const mask = inputsFor(types).attention_mask;

  let [before, teacherBefore] = [types, types];
  return stages.map((stage, index) => {
    const inputs = inputsFor(before);
    const outputs = stage.build(Scope.root(edits), inputs);
    const teacherInputs = index === 0 ? inputs : inputsFor(teacherBefore, TEACHER);
    const teacherOutputs =
      imitate?.whom === "teacher"
        ? teacherStages[index]!.build(Scope.root(teacherEdits), teacherInputs)
        : undefined;
    const taught = index === stages.length - 1 || !holdsTeacher(options.data) ? teacherOutputs : undefined;
    [before, teacherBefore] = [outputs, teacherOutputs ?? outputs];
    // The teacher's state is no link's `inputs`, as nothing is differentiated in it.
    if (index < stages.length - 1)
      return { inputs, outputs: { ...outputs, ...prefixed(TEACHER, taught ?? {}) } };
    if (positionLoss)
      return { inputs, outputs: { loss: sumCounted(positionLoss(flattenLeading(outputs.logits!))) } };
    const reference = imitate && { ...imitate, outputs: taught ?? mapValues(outputs, stopGradient) };
    return { inputs, outputs: { loss: summedLoss(model.task, outputs, reference, mask) } };
  });
}

const valueBytes = ({ outputs }: Link) =>
  total(dependencies(Object.values(outputs)).map((expr) => (expr.op === "Reshape" ? 0 : bytesOf(expr))));

/** A head that runs on `count` of the batch's positions, fed as `target/positions`. */
function onChosenPositions(head: Stage, count: number): Stage {
  const positions = reshape(input("target/positions", { dtype: "int32", shape: [count] }), [1, count]);
  const chosen = (value: Expr) => gather(reshape(value, [-1, ...value.shape.slice(2)]), positions);
  return { name: head.name, build: (scope, state): State => head.build(scope, mapValues(state, chosen)) };
}

/** The batch with every term of its loss multiplied by `factor`. */
export function weighted({ inputs, parts }: ChainBatch, factor: number): ChainBatch {
  const scaled = ({ shape, data }: Tensor) =>
    tensor(
      shape,
      data.map((weight) => weight * factor),
    );
  return {
    inputs,
    parts: parts.map((part) => ({ ...part, "target/counted": scaled(part["target/counted"] as Tensor) })),
  };
}

const feedsOf = (targets: Targets): Feeds => prefixed("target/", { ...targets });

function inChunks({ labels, counted }: Targets, chunk: number): Feeds[] {
  return spans(counted.data.length, chunk).map(([start, end]) => {
    const positions = range(chunk).map((offset) => Math.min(start + offset, end - 1));
    const part = { labels: takeRows(labels, positions), counted: takeRows(counted, positions) };
    part.counted.data.fill(0, end - start);
    return { ...feedsOf(part), "target/positions": tensorOf("int32", [chunk], positions) };
  });
}
