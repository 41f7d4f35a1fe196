import { formatBytes, formatCount, formatDuration, formatShare, plural } from "../../core/humanize";
import type { RunRecord } from "../../jobs/reports";

function effectOf({ input, output, structure, layers, sparsity, modelSparsity }: RunRecord): string {
  if (structure) {
    const parameters = `${formatCount(input.parameters)} → ${formatCount(structure.parameters)} parameters`;
    return `Removes ${formatShare(sparsity)} of the layers' weights: ${parameters}.`;
  }
  const pruned = layers.filter(({ target }) => target !== null).length;
  const gain =
    output.format === "packed"
      ? "Packed, it is smaller on disk, and no faster."
      : "Zeros alone make it neither smaller nor faster.";
  return `${plural(pruned, "layer")}, ${formatShare(modelSparsity)} of the whole model. ${gain}`;
}

/** What a dry run predicts, in two lines. */
export function prediction(plan: RunRecord): { cost: string; effect: string } {
  const { estimate, input } = plan;
  return {
    cost: [
      `about ${formatDuration(estimate.seconds)}`,
      `${formatBytes(estimate.memoryBytes)} of memory`,
      `${formatBytes(input.bytes)} → ${formatBytes(estimate.outputBytes)} on disk`,
    ].join(" · "),
    effect: effectOf(plan),
  };
}
