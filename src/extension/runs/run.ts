import { formatNumber, formatShare } from "../../core/humanize";
import type { RunRecord, Score } from "../../jobs/reports";
import type { PruneRequest } from "../../jobs/requests";

export interface Run {
  /** The record's file, by which commands name the run. */
  readonly path: string;
  readonly name: string;
  /** The pruned model where it is now, which after a move is not where the record says. */
  readonly output: string;
  readonly record: RunRecord;
}

/** A run that was interrupted, or that another process is still working on. */
export interface UnfinishedRun {
  readonly name: string;
  readonly output: string;
  readonly request: PruneRequest;
}

const SCORES: Partial<Record<keyof Score, (value: number) => string>> = {
  perplexity: formatNumber,
  accuracy: formatShare,
  agreement: formatShare,
  similarity: formatNumber,
};

export interface ScoreChange {
  name: string;
  before?: string;
  after: string;
}

/** What was scored, the most telling first. */
export function scoreChanges({ evaluation }: RunRecord): ScoreChange[] {
  return Object.entries(SCORES).flatMap(([name, format]) => {
    const [before, after] = [evaluation?.before, evaluation?.after].map(
      (score) => score?.[name as keyof Score],
    );
    return after == null
      ? []
      : [{ name, before: before == null ? undefined : format(before), after: format(after) }];
  });
}

/** Such as "50% sparse, perplexity 21.3 → 25.9". */
export function describeRun(record: RunRecord): string {
  const [score] = scoreChanges(record);
  const change = score && `${score.name} ${[score.before, score.after].filter(Boolean).join(" → ")}`;
  return [`${formatShare(record.sparsity)} sparse`, change].filter(Boolean).join(", ");
}
