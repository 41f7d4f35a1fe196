import { mapValues } from "../core/collections";
import { UserError } from "../core/errors";
import { numbersOf, sameShape, sizeOf, type Tensor, tensor, tensorOf } from "../core/tensor";
import type { Batch, Dataset } from "../data/dataset";
import {
  add,
  cast,
  type Expr,
  flattenLeading,
  input,
  lengthOf,
  mul,
  reshape,
  square,
  sub,
  sum,
  unsqueeze,
} from "../graph";
import type { Model, State, Task } from "../models/model";
import { crossEntropy, klDivergence } from "./losses";

/** A second set of outputs to stay close to: by KL divergence for logits, by squared distance for features. */
export interface Imitation {
  /** Its share of the loss. The rest is cross-entropy with the labels. By default 1. */
  share?: number;
  temperature?: number;
}

/** What the loss needs to know of each position: a token for language models, else a sample. */
export interface Targets {
  labels: Tensor<"int32">;
  /** 1 where the position counts, else 0. */
  counted: Tensor;
}

/** Starts the name of a data set's input that holds what a `features` model's output should be. */
export const EXPECTED = "expected/";

export const hasLabels = ({ task }: Model, data: Dataset): boolean =>
  task === "causal-lm" ||
  (task === "classification" && data.labelled) ||
  (task === "features" && Object.keys(data.sampleTypes).some((name) => name.startsWith(EXPECTED)));

/** Only the first `samples` of the batch count. */
export function targetsOf(
  model: Model,
  { inputs, labels }: Batch,
  samples: number,
  needsNext = true,
): Targets {
  if (model.task === "classification" || model.task === "features") {
    const size = lengthOf(Object.values(inputs)[0]!, 0);
    const counted = tensor([size], new Float32Array(size).fill(1, 0, samples));
    return { labels: labels ?? tensorOf("int32", [size], new Int32Array(size)), counted };
  }
  const ids = numbersOf(inputs.input_ids!);
  const tokens = lengthOf(inputs.input_ids!, 1);
  const mask = inputs.attention_mask && numbersOf(inputs.attention_mask);
  const isReal = (at: number) => at < samples * tokens && mask?.[at] !== 0;
  const hasNext = (at: number) => (at + 1) % tokens > 0 && isReal(at + 1);
  const counted = ids.map((_, at) =>
    Number(isReal(at) && (model.task === "masked-lm" || !needsNext || hasNext(at))),
  );
  return {
    labels: tensorOf("int32", [ids.length], [...ids.slice(1), 0]),
    counted: tensor([ids.length], counted),
  };
}

export function requireClasses({ data }: Tensor<"int32">, classes: number): void {
  const stray = data.find((label) => label < 0 || label >= classes);
  if (stray === undefined) return;
  throw new UserError({
    problem: `The data has the label ${stray}, but the model's classes are 0 to ${classes - 1}.`,
    fix: "Number the labels as the model does.",
  });
}

/** The loss summed over the positions that count. Feed it `Targets` as `target/labels` and `target/counted`. */
export function summedLoss(
  task: Task,
  outputs: State,
  reference?: Imitation & { outputs: State },
  attentionMask?: Expr,
): Expr {
  const losses =
    task === "features"
      ? squaredDistances(outputs, reference?.outputs ?? expected(outputs), attentionMask)
      : logitLosses(flattenLeading(outputs.logits!), reference);
  return sumCounted(losses);
}

export const sumCounted = (losses: Expr): Expr => sum(mul(losses, input("target/counted", losses)));

function logitLosses(logits: Expr, reference?: Imitation & { outputs: State }): Expr {
  const labelled = crossEntropy(
    logits,
    input("target/labels", { dtype: "int32", shape: [lengthOf(logits, 0)] }),
  );
  if (!reference) return labelled;
  const { share = 1, temperature, outputs } = reference;
  const imitated = klDivergence(logits, flattenLeading(outputs.logits!), temperature);
  return share === 1 ? imitated : add(mul(imitated, share), mul(labelled, 1 - share));
}

const expected = (outputs: State): State => mapValues(outputs, (type, name) => input(EXPECTED + name, type));

/** For each sample, over all float outputs, leaving out padding. */
function squaredDistances(outputs: State, reference: State, attentionMask?: Expr): Expr {
  return Object.entries(outputs)
    .filter(([, output]) => output.dtype === "float32")
    .map(([name, output]) => {
      let squares = square(sub(output, reference[name]!));
      if (attentionMask && sameShape(output.shape.slice(0, -1), attentionMask.shape)) {
        squares = mul(squares, unsqueeze(cast(attentionMask, "float32"), -1));
      }
      return sum(reshape(squares, [lengthOf(output, 0), sizeOf(output.shape.slice(1))]), 1);
    })
    .reduce((a, b) => add(a, b));
}
