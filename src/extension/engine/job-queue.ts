import type { CurvePoint } from "../../core/reporter";
import { Cancelled } from "../../worker/client";
import type { JobEvent } from "../../worker/protocol";

export type Progress = Extract<JobEvent, { kind: "progress" }>;

export interface QueuedJob {
  readonly title: string;
  /** Where it will write, if it does. */
  readonly output?: string;
  readonly progress?: Progress;
  /** Empty unless it trains. */
  readonly curves: readonly CurvePoint[];
  cancel(): void;
}

type News = Extract<JobEvent, { kind: "progress" | "curve" }>;

export type Work<Result> = (signal: AbortSignal, report: (news: News) => void) => Promise<Result>;

/** Runs jobs one at a time, in order. A job that is still waiting leaves at once when cancelled. */
export class JobQueue {
  private readonly entries: (QueuedJob & { start(): void })[] = [];

  constructor(private readonly onChange: (what: "jobs" | "progress") => void) {}

  /** The first is running and the rest are waiting. */
  get jobs(): readonly QueuedJob[] {
    return this.entries;
  }

  async add<Result>(
    { title, output, signal: outer }: { title: string; output?: string; signal?: AbortSignal },
    work: Work<Result>,
  ): Promise<Result> {
    const own = new AbortController();
    const signal = AbortSignal.any(outer ? [own.signal, outer] : [own.signal]);
    const job = {
      title,
      output,
      progress: undefined as Progress | undefined,
      curves: [] as CurvePoint[],
      cancel: () => own.abort(),
      start() {},
    };
    const turn = new Promise<void>((resolve) => {
      job.start = resolve;
      signal.addEventListener("abort", () => resolve());
    });
    if (this.entries.push(job) === 1 || signal.aborted) job.start();
    this.onChange("jobs");
    try {
      await turn;
      if (signal.aborted) throw new Cancelled("Cancelled.");
      return await work(signal, (news) => {
        if (news.kind === "curve") job.curves.push(news.point);
        else job.progress = news;
        this.onChange(news.kind === "curve" && job.curves.length === 1 ? "jobs" : "progress");
      });
    } finally {
      this.entries.splice(this.entries.indexOf(job), 1);
      this.entries[0]?.start();
      this.onChange("jobs");
    }
  }
}
