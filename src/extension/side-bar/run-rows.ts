import { formatBytes, formatDuration, formatShare } from "../../core/humanize";
import { isActive } from "../../jobs/slurm/states";
import type { QueuedJob } from "../engine/job-queue";
import { describeRun, type Run, scoreChanges, type UnfinishedRun } from "../runs/run";
import type { Services } from "../services";
import type { SlurmWatch } from "../slurm/watch";
import { displayPath } from "../workspace/folders";
import { slurmRow } from "./slurm-rows";
import { icon, onClick, type Row } from "./tree";

/** What is running or waiting, then what was interrupted, then what is finished. */
export async function runRows({ runs, engine }: Services, slurm: SlurmWatch): Promise<Row[]> {
  const submitted = slurm.unfinished();
  const busy = [...engine.jobs, ...submitted.flatMap(({ tasks }) => tasks.filter(isActive))];
  const [unfinished, finished] = await Promise.all([runs.unfinished(busy), runs.all()]);
  return [
    ...engine.jobs.map(jobRow),
    ...submitted.map(slurmRow),
    ...unfinished.map(unfinishedRow),
    ...finished.map(finishedRow),
  ];
}

const jobRow = (job: QueuedJob, place: number): Row & { job: QueuedJob } => ({
  job,
  label: job.title,
  description: place === 0 ? "running" : "queued",
  iconPath: icon(place === 0 ? "loading~spin" : "clock"),
  contextValue: "sparselens.job",
});

const unfinishedRow = (unfinished: UnfinishedRun): Row & { unfinished: UnfinishedRun } => ({
  unfinished,
  label: unfinished.name,
  description: "unfinished",
  tooltip:
    "This run stopped part of the way, or is still going in a terminal. Resuming keeps its finished blocks.",
  iconPath: icon("debug-pause", "list.warningForeground"),
  contextValue: "sparselens.interrupted",
});

const finishedRow = (run: Run): Row => ({
  id: run.path,
  run: run.path,
  model: run.output,
  label: run.name,
  description: headlineOf(run),
  iconPath:
    run.record.warnings.length > 0
      ? icon("warning", "list.warningForeground")
      : icon("pass", "testing.iconPassed"),
  contextValue: `sparselens.run:${run.record.method}`,
  command: onClick("sparselens.openRun", run.path),
  describe: async () => tooltipOf(run),
});

/** The side bar is narrow, and the name usually gives the target already. */
function headlineOf({ record }: Run): string {
  const [score] = scoreChanges(record);
  return score ? `${score.name} ${score.after}` : describeRun(record);
}

function tooltipOf({ output, record }: Run): string {
  return [
    displayPath(output),
    `${record.steps.map(({ method }) => method).join(", then ")} on ${displayPath(record.input.path)}`,
    `${formatShare(record.sparsity)} sparse, ${formatBytes(record.output.bytes)}`,
    ...scoreChanges(record).map(
      ({ name, before, after }) => `${name} ${after}${before ? `, from ${before}` : ""}`,
    ),
    `${new Date(record.createdAt).toLocaleString()}, in ${formatDuration(record.seconds)}`,
    ...record.warnings.slice(0, 5).map((warning) => `Warning: ${warning}`),
  ].join("\n");
}
