import { mapValues, total } from "../core/collections";
import { UserError } from "../core/errors";
import { type AnyTensor, numbersOf, rowsOf, type Tensor } from "../core/tensor";
import {
  argMax,
  concat,
  equal,
  type Expr,
  input,
  lengthOf,
  mul,
  Program,
  reshape,
  sum,
  where,
} from "../graph";
import type { Model } from "../models/model";
import { klDivergence } from "../training/losses";
import { predict, type PredictOptions, type Readout } from "./predictions";
import { isScorable, type Score, type Scored, Tally } from "./quality";

export interface Comparison {
  /** The model's own score, if the data allows one, and its closeness to the reference. */
  model: Scored;
  reference: Score;
}

/** How closely a model follows another on the same inputs, from one pass of each. Needs no labels. */
export async function scoreBeside(options: PredictOptions, reference: Model): Promise<Comparison> {
  const { model, runtime } = options;
  const unlike = new UserError({
    problem: `${reference.path} and ${model.path} give different kinds of output.`,
    fix: "Use the model that this one was pruned from as the reference.",
  });
  if (reference.task !== model.task) throw unlike;
  const hasClasses = model.task !== "features";
  const tallies = [model, reference].map((each) => (isScorable(options) ? new Tally(each) : undefined));
  const ours = outputRows(options, tallies[0]);
  const theirs = outputRows({ ...options, model: reference, onProgress: undefined }, tallies[1]);

  const sums = { agreement: 0, klDivergence: 0, similarity: 0 };
  let predictions = 0;
  for await (const [a, b] of inStep(ours, theirs, unlike)) {
    const figures = (hasClasses ? betweenLogits : betweenFeatures)(input("a", a), input("b", b));
    const results = await new Program(runtime, figures).run({ a, b });
    const [first, second, third] = figures.map((figure) => numbersOf(results.any(figure)));
    if (hasClasses) {
      sums.agreement += total(first!);
      sums.klDivergence += total(second!);
    } else sums.similarity += total(first!.map((ab, row) => cosine(ab, second![row]!, third![row]!)));
    predictions += lengthOf(a, 0);
  }
  const { similarity, ...ofClasses } = mapValues(sums, (summed) => summed / predictions);
  const { predictions: _count, ...theirScore } = tallies[1]?.result() ?? { predictions };
  return {
    model: { ...(hasClasses ? ofClasses : { similarity }), predictions, ...tallies[0]?.result() },
    reference: { ...theirScore, ...(hasClasses ? { agreement: 1, klDivergence: 0 } : { similarity: 1 }) },
  };
}

const betweenLogits = (ours: Expr, theirs: Expr) => [
  where(equal(argMax(ours), argMax(theirs)), 1, 0),
  klDivergence(ours, theirs),
];

const betweenFeatures = (a: Expr, b: Expr) => [mul(a, b), mul(a, a), mul(b, b)].map((terms) => sum(terms, 1));

const cosine = (ab: number, aa: number, bb: number) =>
  aa === 0 || bb === 0 ? Number(aa === bb) : ab / Math.sqrt(aa * bb);

/** The logits of each prediction, or else each sample's outputs side by side. */
async function* outputRows(options: PredictOptions, tally?: Tally): AsyncGenerator<Tensor> {
  const readout: Readout = (outputs, labels) => {
    if (options.model.task !== "features")
      return { rows: outputs.logits!, ...tally?.readout(outputs, labels) };
    const floats = Object.values(outputs).filter(({ dtype }) => dtype === "float32");
    return {
      rows: concat(
        floats.map((value) => reshape(value, [lengthOf(labels, 0), -1])),
        1,
      ),
    };
  };
  for await (const piece of predict(options, readout)) {
    tally?.add(piece);
    yield piece.rows as Tensor;
  }
}

/** Two streams of rows, cut at the same places: models of different widths run in different batches. */
async function* inStep(ours: AsyncIterator<Tensor>, theirs: AsyncIterator<Tensor>, unlike: Error) {
  const rowsIn = (rows?: AnyTensor) => (rows ? lengthOf(rows, 0) : 0);
  let [a, b]: (Tensor | undefined)[] = [];
  for (;;) {
    if (rowsIn(a) === 0) a = (await ours.next()).value;
    if (rowsIn(b) === 0) b = (await theirs.next()).value;
    if (!a && !b) return;
    if (!a || !b || lengthOf(a, 1) !== lengthOf(b, 1)) throw unlike;
    const shared = Math.min(rowsIn(a), rowsIn(b));
    yield [rowsOf(a, 0, shared), rowsOf(b, 0, shared)] as const;
    [a, b] = [rowsOf(a, shared, rowsIn(a)), rowsOf(b, shared, rowsIn(b))];
  }
}
