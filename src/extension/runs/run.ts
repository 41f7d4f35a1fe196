import type { RunRecord } from "../../jobs/reports";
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
