import type { PredictOptions } from "../../analysis/predictions";
import { compare, isScorable, type Score, type Scored, score } from "../../analysis/quality";
import { formatNumber, formatShare } from "../../core/humanize";
import type { Dataset } from "../../data/dataset";
import type { Model } from "../../models/model";
import type { Runtime } from "../../runtime/runtime";
import type { JobReporter } from "../context";
import type { PrunedLayer } from "../reports";

const scoreOnly = ({ predictions: _count, ...figures }: Scored): Score => figures;

/** Scores the input and the output on the same data. With no labels, the input is the reference. */
export async function scoreBoth(
  input: Model,
  output: Model,
  data: Dataset,
  runtime: Runtime,
  reporter: JobReporter,
): Promise<{ before: Score; after: Score }> {
  const on = (model: Model, phase: string): PredictOptions => ({
    model,
    data,
    runtime,
    onProgress: (share) => reporter.progress(phase, share, 1),
  });
  if (isScorable({ model: input, data })) {
    const before = scoreOnly(await score(on(input, "Scoring the input")));
    return { before, after: scoreOnly(await score(on(output, "Scoring the output"))) };
  }
  const after = scoreOnly(await compare(on(output, "Comparing with the input"), input));
  return { before: after.agreement === undefined ? { similarity: 1 } : { agreement: 1 }, after };
}

/** A plain warning if the run, though it ended, has ruined the model. */
export function damageWarning(
  layers: readonly PrunedLayer[],
  scores?: { before: Score; after: Score },
): string | undefined {
  const worst = layers
    .flatMap(({ name, reconstructionError: error }) => (error === undefined ? [] : [{ name, error }]))
    .sort((a, b) => b.error - a.error)
    .slice(0, 3);
  const symptom = scores
    ? symptomOf(scores.before, scores.after)
    : (worst[0]?.error ?? 0) > 0.5 && "a layer has lost over half of its output";
  if (!symptom) return undefined;
  const named = worst.map(({ name, error }) => `${name} (${formatShare(error)})`).join(", ");
  const advice = named
    ? `Lower the sparsity, or spare the layers with the largest errors: ${named}.`
    : "Lower the sparsity, or use a method that takes calibration data.";
  return `The pruned model is badly damaged: ${symptom}. ${advice}`;
}

function symptomOf(before: Score, after: Score): string | undefined {
  if (before.perplexity && after.perplexity! > 10 * before.perplexity) {
    return `perplexity rose from ${formatNumber(before.perplexity)} to ${formatNumber(after.perplexity!)}`;
  }
  const halved = (["accuracy", "agreement", "similarity"] as const).find(
    (figure) => after[figure]! < before[figure]! / 2,
  );
  return halved && `${halved} fell from ${formatShare(before[halved]!)} to ${formatShare(after[halved]!)}`;
}
