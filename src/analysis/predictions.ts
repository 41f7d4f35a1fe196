import { hasPositionwiseHead } from "../calibration/batching";
import { type PassOptions, stageByStage } from "../calibration/pass";
import { LongTables } from "../calibration/tables";
import { mapValues, range, spans, total } from "../core/collections";
import { type AnyTensor, bytesOf, rowsOf, type Tensor, tensorOf } from "../core/tensor";
import { batchTypes, type Dataset, subset } from "../data/dataset";
import { type Expr, type Feeds, input, lengthOf, reshape } from "../graph";
import type { Model, State, StateTypes } from "../models/model";
import { type StageTrace, traceStage, traceStages } from "../models/trace";
import type { Runtime } from "../runtime/runtime";

/** Turns a model's outputs into the few values wanted from them. `labels` has one entry a prediction. */
export type Readout = (outputs: State, labels: Expr) => Record<string, Expr>;

export interface PredictOptions extends Pick<PassOptions, "model" | "runtime" | "largestTable"> {
  data: Dataset;
  onProgress?(share: number): void;
}

/** The label of a position with nothing to predict: a window's last token, or an unlabelled sample. */
export const NO_LABEL = -1;

/** Samples go through the model in waves this large, so that nothing need spill to disk. */
const WAVE_BYTES = 128 << 20;
/** Logits computed at a time by a language model's head: more, if its table must be read for each piece. */
const LOGIT_VALUES = { held: 1 << 24, long: 1 << 26 };

/** Runs the whole model on all the data, and yields the readout piece by piece, in order. */
export async function* predict(
  { model, data, runtime, largestTable, onProgress }: PredictOptions,
  readout: Readout,
): AsyncGenerator<Feeds & { labels: Tensor<"int32"> }> {
  const types = batchTypes(data, 1);
  const traces = traceStages(await model.stages(types, runtime), types);
  const sampleBytes = Math.max(...traces.map(({ inputs }) => total(Object.values(inputs).map(bytesOf))));
  const tablesOf = (trace: StageTrace) => new LongTables(model, trace, largestTable);
  const logitValues = LOGIT_VALUES[tablesOf(traces.at(-1)!).names.length > 0 ? "long" : "held"];

  for (const [start, end] of spans(
    data.size,
    2 ** Math.floor(Math.log2(Math.max(1, WAVE_BYTES / sampleBytes))),
  )) {
    const wave = subset(
      data,
      range(end - start).map((index) => start + index),
    );
    for await (const visit of stageByStage({ model, sources: [wave], runtime, largestTable })) {
      onProgress?.((start + ((end - start) * visit.index) / visit.count) / data.size);
      if (visit.index + 1 < visit.count) continue;

      const heads = new Map<string, ReturnType<typeof compileHead>>();
      for (const [number, { indices }] of visit.batches.entries()) {
        const labels = await labelsOf(model, wave, indices);
        for (const piece of piecesOf(model, await visit.inputsOf(number), labels, logitValues)) {
          const key = piece.labels.shape.join();
          if (!heads.has(key)) {
            const trace = hasPositionwiseHead(model)
              ? traceStage(visit.stage, piece.state)
              : await lastTrace(model, batchTypes(data, indices.length), runtime);
            heads.set(key, compileHead(tablesOf(trace), runtime, trace, piece.labels, readout));
          }
          const { program, wanted } = heads.get(key)!;
          const results = await program.run({ ...visit.parameters, ...piece.state, [LABELS]: piece.labels });
          yield { ...mapValues(wanted, (value) => results.any(value)), labels: piece.labels };
        }
      }
    }
  }
  onProgress?.(1);
}

const LABELS = "sparselens:labels";

async function lastTrace(model: Model, types: StateTypes, runtime: Runtime): Promise<StageTrace> {
  return traceStages(await model.stages(types, runtime), types).at(-1)!;
}

function compileHead(
  tables: LongTables,
  runtime: Runtime,
  trace: StageTrace,
  labels: AnyTensor,
  readout: Readout,
) {
  const { outputs } = trace;
  const { logits } = outputs;
  const flat = logits ? { logits: reshape(logits, [-1, lengthOf(logits, -1)]) } : outputs;
  const wanted = readout(flat, input(LABELS, labels));
  return { program: tables.program(runtime, Object.values(wanted)), wanted };
}

async function labelsOf(model: Model, data: Dataset, indices: readonly number[]): Promise<Tensor<"int32">> {
  const unlabelled = tensorOf(
    "int32",
    [indices.length],
    indices.map(() => NO_LABEL),
  );
  if (model.task !== "causal-lm") return data.labelled ? (await data.take(indices)).labels! : unlabelled;
  const ids = (await data.take(indices)).inputs.input_ids!;
  const length = lengthOf(ids, 1);
  const next = range(ids.data.length).map((at) =>
    (at + 1) % length === 0 ? NO_LABEL : Number(ids.data[at + 1]),
  );
  return tensorOf("int32", [next.length], next);
}

/** A batch cut into runs of tokens where the head allows it, or else whole. */
function piecesOf(
  model: Model,
  state: Feeds,
  labels: Tensor<"int32">,
  logitValues: number,
): { state: Feeds; labels: Tensor<"int32"> }[] {
  if (!hasPositionwiseHead(model) || model.modality.kind !== "text") return [{ state, labels }];
  const hidden = state.hidden!;
  const tokens = { ...hidden, shape: [labels.data.length, lengthOf(hidden, -1)] };
  const width = 2 ** Math.floor(Math.log2(Math.max(128, logitValues / model.modality.vocabularySize)));
  return spans(labels.data.length, width).map(([start, end]) => {
    const run = rowsOf(tokens, start, end);
    return { state: { hidden: { ...run, shape: [1, ...run.shape] } }, labels: rowsOf(labels, start, end) };
  });
}
