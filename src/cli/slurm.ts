import path from "node:path";
import type { Command } from "commander";
import { plural } from "../core/humanize";
import { isActive, type SlurmStatus, tally } from "../jobs/slurm/states";
import type { Submitted } from "../jobs/slurm/submit";
import type { RunJob } from "./commands";
import { wholeNumber } from "./flags";
import { renderRun } from "./render";
import { paragraphs, table } from "./table";

/** As a POSIX shell would need it. */
const quoted = (word: string) => (/^[\w=%/.:,-]+$/.test(word) ? word : `'${word.replaceAll("'", `'\\''`)}'`);

const nearby = (file: string) => quoted(path.relative("", file));

export function renderSubmitted({ recipe, folder, tasks, skipped, job, arguments: args }: Submitted): string {
  if (args.length === 0) return "Every run is finished, so nothing was submitted. --force repeats them.";
  if (tasks.length === 0) return `Dry run. This would be submitted:\nsbatch ${args.map(quoted).join(" ")}`;
  return [
    `Submitted ${plural(tasks.length, "run")} as job ${job}${skipped ? `, leaving out ${skipped} finished` : ""}.`,
    `Logs go to ${nearby(folder)}. Follow it with: sparselens slurm status ${nearby(recipe)}`,
  ].join("\n");
}

export const renderStatus = ({ recipe, job, tasks }: SlurmStatus): string =>
  paragraphs(
    table(tasks, [
      { title: "task", cell: ({ index }) => String(index) },
      { title: "output", align: "left", cell: ({ output }) => path.relative("", output) },
      { title: "state", align: "left", cell: ({ state }) => state },
      { title: "", align: "left", cell: ({ detail }) => detail },
    ]),
    `Job ${job ?? "unknown"}: ${tally(tasks)}.`,
    !tasks.some(isActive) && tasks.some(({ state }) => state !== "finished")
      ? `To resume the rest: sparselens run ${nearby(recipe)} --slurm`
      : undefined,
  );

export function addSlurmCommands(program: Command, run: RunJob): void {
  const slurm = program.command("slurm").description("follow or cancel a recipe that was run with --slurm");
  const onRecipe = (name: string, description: string) =>
    slurm.command(name).description(description).argument("<recipe>", "a *.sparselens.yaml file");

  onRecipe("status", "show the state of each run").action((recipe: string) =>
    run("slurmStatus", { recipe }, renderStatus),
  );
  onRecipe("cancel", "cancel the runs that have not finished; submitting again resumes them").action(
    (recipe: string) => run("cancelOnSlurm", { recipe }, renderStatus),
  );
  slurm
    .command("task", { hidden: true })
    .arguments("<folder> <name>")
    .argument("<index>", "the place in the job array", wholeNumber(0))
    .action((folder: string, name: string, index: number) =>
      run("slurmTask", { folder, name, index }, renderRun),
    );
}
