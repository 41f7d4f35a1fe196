import path from "node:path";
import { groupBy, mapValues, total } from "../core/collections";
import { formatBytes, formatCount, formatDuration, formatNumber, formatShare } from "../core/humanize";
import type {
  Analysis,
  DataSummary,
  Diagnosis,
  Evaluation,
  Exported,
  Inspection,
  LayerReport,
  LayerSummary,
  MethodSummary,
  PrunedLayer,
  RunRecord,
  Score,
} from "../jobs/reports";
import { recordPathOf } from "../jobs/run-record";
import { describeOption } from "../methods/options";
import { describeTarget, parseTarget } from "../methods/target";
import { type Column, fields, paragraphs, table } from "./table";

// Each job's result as text for people.

const shown = <Value>(value: Value | undefined | null, format: (value: Value) => string) =>
  value === undefined || value === null ? undefined : format(value);

const targetText = (target: string) => describeTarget(parseTarget(target));
const dataText = ({ samples, seqLen }: DataSummary) =>
  seqLen ? `${samples} samples of ${seqLen} tokens` : `${samples} samples`;

const NAME: Column<LayerSummary> = { title: "layer", align: "left", cell: ({ name }) => name };
const SHAPE: Column<LayerSummary> = { title: "shape", cell: ({ shape }) => shape.join(" x ") };
const SPARSITY: Column<LayerSummary> = {
  title: "sparsity",
  cell: ({ sparsity }) => shown(sparsity, formatShare),
};
const ERROR: Column<LayerReport> = {
  title: "error",
  cell: (layer) => shown(layer.reconstructionError, formatNumber),
};

/** One row for each role, since a model's blocks repeat. */
function roleTable<Layer extends LayerSummary>(layers: readonly Layer[], ...more: Column<Layer[]>[]): string {
  const repeats = layers.every(({ block }) => block !== undefined);
  const groups = groupBy(layers, ({ name, role, shape }) => (repeats ? `${role} ${shape.join()}` : name));
  const meanSparsity = (group: Layer[]) =>
    group[0]!.sparsity === undefined
      ? undefined
      : formatShare(total(group.map((layer) => layer.sparsity!)) / group.length);
  return table(
    [...groups.values()],
    [
      { title: "layer", align: "left", cell: ([first]) => (repeats ? first!.role : first!.name) },
      { title: "count", cell: (group) => (repeats ? String(group.length) : undefined) },
      { title: SHAPE.title, cell: ([first]) => SHAPE.cell(first!) },
      { title: SPARSITY.title, cell: meanSparsity },
      ...more,
    ],
  );
}

export const renderInspection = (inspection: Inspection): string =>
  paragraphs(
    fields({
      family: [inspection.family, inspection.task].filter(Boolean).join(", "),
      parameters: shown(
        inspection.parameters,
        (count) => `${formatCount(count)} (${count.toLocaleString("en-US")})`,
      ),
      prunable: inspection.unsupported ? undefined : formatCount(inspection.prunableParameters),
      size: shown(inspection.bytes, formatBytes),
      sparsity: shown(inspection.sparsity, formatShare),
      ...mapValues(inspection.facts, String),
    }),
    roleTable(inspection.layers),
    shown(inspection.unsupported, ({ problem, fix }) => `${problem} ${fix}`),
  );

export const renderAnalysis = ({ layers, data, preview, hessian }: Analysis): string =>
  paragraphs(
    table<LayerReport>(layers, [
      NAME,
      SHAPE,
      SPARSITY,
      { title: "entropy", cell: ({ entropy }) => entropy?.toFixed(3) },
      { title: "Gram trace", cell: ({ gramTrace }) => shown(gramTrace, formatNumber) },
      {
        title: "Hessian trace",
        cell: ({ hessianTrace }) =>
          shown(hessianTrace, ({ value, stderr }) => `${formatNumber(value)} ± ${formatNumber(stderr)}`),
      },
      ERROR,
    ]),
    fields({
      data: shown(data, dataText) ?? "none: give --calibration for entropy, traces and errors",
      error: shown(
        preview,
        ({ method, target }) =>
          `the share of a layer's output that ${method} would lose at ${target ? targetText(target) : "its target"}`,
      ),
      Hessian: shown(
        hessian,
        ({ probes, labels }) =>
          `${probes} probes, against ${labels === "data" ? "the data's labels" : "the model's own predictions"}`,
      ),
    }),
  );

const percent = (share: number) => `${(100 * share).toFixed(2)}%`;

const scoreTexts = ({
  perplexity,
  accuracy,
  normalizedAccuracy,
  klDivergence,
  agreement,
  similarity,
}: Score) => ({
  perplexity: shown(perplexity, formatNumber),
  accuracy: shown(accuracy, percent),
  "length-normalised": shown(normalizedAccuracy, percent),
  "KL divergence": shown(klDivergence, formatNumber),
  agreement: shown(agreement, percent),
  similarity: shown(similarity, formatNumber),
});

export const renderEvaluation = (evaluation: Evaluation): string =>
  fields({ ...scoreTexts(evaluation), data: dataText(evaluation.data) });

const RELATIVE = ["KL divergence", "agreement", "similarity"];

function latencyText({ tokens, before, after }: NonNullable<RunRecord["latency"]>): string {
  const [old, now] = [before, after].map((seconds) => `${formatNumber(1000 * seconds)} ms`);
  return `${old} before, ${now} after (${(before / after).toFixed(2)}x), for ${tokens ? `${tokens} tokens` : "one sample"}`;
}

export function renderRun(record: RunRecord): string {
  const { dryRun, layers, steps, input, output, evaluation, estimate, structure, latency, sample } = record;
  const before: Record<string, string | undefined> = scoreTexts(evaluation?.before ?? {});
  const largestError = (group: PrunedLayer[]) => {
    const errors = group.flatMap(({ reconstructionError }) => reconstructionError ?? []);
    return errors.length > 0 ? formatNumber(Math.max(...errors)) : undefined;
  };
  const targetColumn: Column<PrunedLayer> = {
    title: "target",
    align: "left",
    cell: ({ target, spared }) =>
      spared ? `${structure ? "whole" : "dense"}: ${spared}` : shown(target, targetText),
  };
  return paragraphs(
    dryRun
      ? table<PrunedLayer>(layers, [NAME, SHAPE, targetColumn])
      : roleTable(layers, { title: "largest error", cell: largestError }),
    fields({
      method: steps
        .map(({ method, target }) => (target ? `${method} at ${targetText(target)}` : method))
        .join(", then "),
      [structure ? "removed" : "zeros"]:
        `${formatShare(record.sparsity)} of the layers' weights, ${formatShare(record.modelSparsity)} of the model`,
      ...mapValues(
        scoreTexts(evaluation?.after ?? {}),
        (after, name) =>
          after &&
          (RELATIVE.includes(name)
            ? `${after}, against the input`
            : `${before[name]} before, ${after} after`),
      ),
      parameters: shown(
        structure,
        ({ parameters, padding }) =>
          `${formatCount(input.parameters)} before, ${formatCount(parameters)} after${padding.parameters ? `, and ${formatCount(padding.parameters)} of padding` : ""}`,
      ),
      config:
        structure?.config
          .map(
            ({ field, before: old, after }) => `${field} ${JSON.stringify(old)} to ${JSON.stringify(after)}`,
          )
          .join(", ") || undefined,
      latency: shown(latency, latencyText),
      size: `${formatBytes(input.bytes)} before, ${formatBytes(output.bytes)} after`,
      cost: dryRun
        ? `roughly ${formatDuration(estimate.seconds)} and ${formatBytes(estimate.memoryBytes)} of memory`
        : `${formatDuration(record.seconds)}, ${formatBytes(record.peakMemoryBytes)} of memory`,
      output: dryRun ? `${output.path} (dry run: nothing was written)` : output.path,
      record: dryRun ? undefined : recordPathOf(output.path, output.format),
    }),
    shown(sample, ({ prompt, before: old, after }) =>
      fields(mapValues({ prompt, before: old, after }, (text) => JSON.stringify(text))),
    ),
  );
}

export function renderSweep({ runs }: { runs: readonly RunRecord[] }): string {
  if (runs.length === 1) return renderRun(runs[0]!);
  const after = (figure: keyof ReturnType<typeof scoreTexts>): Column<RunRecord> => ({
    title: figure,
    cell: ({ evaluation }) => scoreTexts(evaluation?.after ?? {})[figure],
  });
  return table(runs, [
    {
      title: runs[0]?.dryRun ? "output (dry run)" : "output",
      align: "left",
      cell: ({ output }) => path.relative("", output.path),
    },
    { title: "method", align: "left", cell: ({ steps }) => steps.map(({ method }) => method).join(", ") },
    { title: "removed", cell: ({ sparsity }) => formatShare(sparsity) },
    ...(["perplexity", "accuracy", "KL divergence", "agreement", "similarity"] as const).map(after),
    {
      title: "time",
      cell: ({ dryRun, estimate, seconds }) => formatDuration(dryRun ? estimate.seconds : seconds),
    },
  ]);
}

export const renderExport = ({ path: out, format, bytes }: Exported): string =>
  `Wrote ${out} (${format}, ${formatBytes(bytes)}).`;

export const renderMethods = (methods: readonly MethodSummary[]): string =>
  paragraphs(
    ...methods.map(({ id, summary, needs, targets, options, presets }) => {
      const settings = mapValues(
        options,
        (option) => `${option.help} (${describeOption(option)}; default ${option.default})`,
      );
      const details = fields({
        needs,
        targets: targets.join(", "),
        ...settings,
        preset: presets && Object.keys(presets).join(", "),
      });
      return `${id}: ${summary}\n${details.replace(/^/gm, "  ")}`;
    }),
  );

export const renderDiagnosis = (diagnosis: Diagnosis): string =>
  fields({
    SparseLens: diagnosis.sparselens,
    Node: diagnosis.node,
    machine: `${diagnosis.platform}, ${diagnosis.cores} cores, ${formatBytes(diagnosis.memoryBytes)}`,
    "ONNX Runtime": diagnosis.onnxRuntime ?? "does not load",
    ...Object.fromEntries(
      diagnosis.devices.map(({ device, available, problem, fix }) => [
        device,
        available ? "works" : `not available: ${problem}. ${fix}`,
      ]),
    ),
    "auto picks": diagnosis.auto?.device,
  });
