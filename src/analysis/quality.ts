import { mapValues, total } from "../core/collections";
import { UserError } from "../core/errors";
import { numbersOf, type Tensor } from "../core/tensor";
import { argMax, lengthOf, maximum, reshape } from "../graph";
import type { Model } from "../models/model";
import { crossEntropy } from "../training/losses";
import { NO_LABEL, predict, type PredictOptions, type Readout } from "./predictions";

export interface Score {
  perplexity?: number;
  /** Shares, from 0 to 1. */
  accuracy?: number;
  /** How often the top prediction is the reference model's. */
  agreement?: number;
  /** The mean cosine between this model's outputs and the reference's, for models with no classes. */
  similarity?: number;
}

/** A score, and how many tokens or samples it covers. */
export type Scored = Score & { predictions: number };

/** Whether the data alone says how good the model is, with no reference model. */
export const isScorable = ({ model, data }: Pick<PredictOptions, "model" | "data">): boolean =>
  model.task === "causal-lm" || (model.task === "classification" && data.labelled);

/** Perplexity for a language model, accuracy for a classifier. */
export const score = (options: PredictOptions): Promise<Scored> =>
  options.model.task === "causal-lm" ? perplexity(options) : accuracy(options);

async function perplexity(options: PredictOptions): Promise<Scored> {
  let loss = 0;
  let predictions = 0;
  const readout: Readout = ({ logits }, labels) => ({ losses: crossEntropy(logits!, maximum(labels, 0)) });
  for await (const { losses, labels } of predict(options, readout)) {
    const counted = numbersOf(losses!).filter((_, position) => labels.data[position] !== NO_LABEL);
    loss += total(counted);
    predictions += counted.length;
  }
  if (Number.isFinite(loss)) return { perplexity: Math.exp(loss / predictions), predictions };
  throw new UserError({
    problem: "The model's loss is NaN or infinite on this data.",
    fix: "Analyse the model on the same data to find the first layer that overflows.",
  });
}

const topClass: Readout = ({ logits }) => ({ top: argMax(logits!) });

async function accuracy(options: PredictOptions): Promise<Scored> {
  let classes = 0;
  let correct = 0;
  const readout: Readout = (outputs, labels) => {
    classes = lengthOf(outputs.logits!, -1);
    return topClass(outputs, labels);
  };
  for await (const { top, labels } of predict(options, readout)) {
    const stray = labels.data.find((label) => label < 0 || label >= classes);
    if (stray !== undefined) {
      throw new UserError({
        problem: `The data has the label ${stray}, but the model's classes are 0 to ${classes - 1}.`,
        fix: "Number the labels as the model does.",
      });
    }
    correct += numbersOf(top!).filter((guess, sample) => guess === labels.data[sample]).length;
  }
  return { accuracy: correct / options.data.size, predictions: options.data.size };
}

/** How closely a model follows another on the same inputs. Needs no labels. */
export async function compare(options: PredictOptions, reference: Model): Promise<Scored> {
  const hasClasses = options.model.task !== "features";
  const ours = await rowsOfOutput(options, hasClasses);
  const theirs = await rowsOfOutput({ ...options, model: reference }, hasClasses);
  if (
    reference.task !== options.model.task ||
    theirs.length !== ours.length ||
    theirs[0]!.length !== ours[0]!.length
  ) {
    throw new UserError({
      problem: `${reference.path} and ${options.model.path} give different kinds of output.`,
      fix: "Use the model that this one was pruned from as the reference.",
    });
  }
  const closeness = hasClasses ? (a: Row, b: Row) => Number(a[0] === b[0]) : cosine;
  const mean = total(ours.map((row, index) => closeness(row, theirs[index]!))) / ours.length;
  return { [hasClasses ? "agreement" : "similarity"]: mean, predictions: ours.length };
}

type Row = ArrayLike<number>;

/** The top class of each prediction, or else each sample's outputs side by side. */
async function rowsOfOutput(options: PredictOptions, hasClasses: boolean): Promise<Row[]> {
  const rows: Row[] = [];
  if (hasClasses) {
    for await (const { top } of predict(options, topClass))
      for (const guess of numbersOf(top!)) rows.push([guess]);
    return rows;
  }
  const floats: Readout = (outputs, labels) =>
    mapValues(
      Object.fromEntries(Object.entries(outputs).filter(([, value]) => value.dtype === "float32")),
      (value) => reshape(value, [lengthOf(labels, 0), -1]),
    );
  for await (const { labels, ...outputs } of predict(options, floats)) {
    const parts = Object.values(outputs) as Tensor[];
    labels.data.forEach((_, sample) => {
      const own = parts.map(({ data, shape: [, width = 0] }) =>
        data.subarray(sample * width, (sample + 1) * width),
      );
      rows.push(Float32Array.from(own.flatMap((part) => [...part])));
    });
  }
  return rows;
}

function cosine(a: Row, b: Row): number {
  let [ab, aa, bb] = [0, 0, 0];
  for (let i = 0; i < a.length; i++) {
    ab += a[i]! * b[i]!;
    aa += a[i]! ** 2;
    bb += b[i]! ** 2;
  }
  return aa === 0 || bb === 0 ? Number(aa === bb) : ab / Math.sqrt(aa * bb);
}
