import path from "node:path";
import { mapValues } from "../../core/collections";
import { formatBytes, formatCount, formatDuration, formatNumber, formatShare } from "../../core/humanize";
import type { Exported, PrunedLayer, RunRecord } from "../../jobs/reports";
import { recordPathOf } from "../../jobs/run-record";
import { NAME, roleTable, SHAPE, targetText } from "./parts";
import { scoreTexts } from "./scores";
import { type Column, fields, paragraphs, shown, table } from "./table";

/** Figures that compare the output with the input, and so have no "before". */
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
