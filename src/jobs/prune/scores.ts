import { scoreBeside } from "../../analysis/comparison";
import type { Score } from "../../analysis/quality";
import { formatNumber, formatShare } from "../../core/humanize";
import type { Dataset } from "../../data/dataset";
import type { Model } from "../../models/model";
import type { Runtime } from "../../runtime/runtime";
import type { JobReporter } from "../context";
import type { PrunedLayer } from "../reports";

/** Scores the input and the output on the same data, and the output against the input. */
export async function scoreBoth(
  input: Model,
  output: Model,
  data: Dataset,
  runtime: Runtime,
  reporter: JobReporter,
): Promise<{ before: Score; after: Score }> {
  const onProgress = (share: number) => reporter.progress("Scoring", share, 1);
  const scores = await scoreBeside({ model: output, data, runtime, onProgress }, input);
  const { predictions: _count, ...after } = scores.model;
  return { before: scores.reference, after };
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
    : "Lower the sparsity, or give more calibration data to a method that uses it.";
  return `The pruned model is badly damaged: ${symptom}. ${advice}`;
}

function symptomOf(before: Score, after: Score): string | undefined {
  if (before.perplexity && after.perplexity! > 10 * before.perplexity) {
    return `perplexity rose from ${formatNumber(before.perplexity)} to ${formatNumber(after.perplexity!)}`;
  }
  const figure = (["perplexity", "accuracy", "agreement", "similarity"] as const).find(
    (each) => each in after,
  );
  if (!figure || figure === "perplexity" || after[figure]! >= before[figure]! / 2) return undefined;
  return `${figure} fell from ${formatShare(before[figure]!)} to ${formatShare(after[figure]!)}`;
}
