import path from "node:path";
import * as vscode from "vscode";
import { UserError } from "../../core/errors";
import type { RunRecord } from "../../jobs/reports";
import { readRunRecord, RECORD_GLOB, recordPathOf } from "../../jobs/run-record";
import { pick } from "../ui/pick";
import { withoutIcons } from "../ui/plain-text";
import { FileIndex } from "../workspace/file-index";
import { displayPath } from "../workspace/folders";
import { describeRun, outputBeside, type Run } from "./run";

/** What a command may be handed: a record's path, a menu's resource, or a side bar item. */
export type RunArgument = string | vscode.Uri | { run?: string } | undefined;

const ELSEWHERE = "runsOutsideWorkspace.v1";

/** The workspace's finished runs, whether the editor or the command line made them. */
export class RunIndex implements vscode.Disposable {
  private readonly index: FileIndex<Run>;
  readonly onDidChange: vscode.Event<void>;

  constructor(
    private readonly memory: vscode.Memento,
    log: vscode.LogOutputChannel,
  ) {
    this.index = new FileIndex({ glob: RECORD_GLOB, read: readRun, also: memory.get(ELSEWHERE), log });
    this.onDidChange = this.index.onDidChange;
  }

  /** Newest first. */
  async all(): Promise<Run[]> {
    return (await this.index.all()).sort((a, b) => b.record.createdAt.localeCompare(a.record.createdAt));
  }

  /** The runs that pruned this model, newest first. */
  async of(model: string): Promise<Run[]> {
    return (await this.all()).filter(({ record }) => record.input.path === model);
  }

  /** The argument's run, else the only one, else the user's pick. May throw Cancelled. */
  async choose(argument?: RunArgument): Promise<Run> {
    const given =
      argument instanceof vscode.Uri
        ? argument.fsPath
        : typeof argument === "string"
          ? argument
          : argument?.run;
    if (given) return this.at(given);
    const runs = await this.all();
    if (runs.length === 1) return runs[0]!;
    if (runs.length === 0)
      throw new UserError({
        problem: "This workspace has no runs.",
        fix: "Start with SparseLens: Prune Model…",
      });
    const choices = runs.map((run) => ({
      label: withoutIcons(run.name),
      description: withoutIcons(describeRun(run.record)),
      value: run,
    }));
    return pick({ title: "SparseLens", placeholder: "Choose a run", choices });
  }

  /** Lists a run that has just finished, even one written outside the workspace. */
  async add({ output }: RunRecord): Promise<Run> {
    const file = recordPathOf(output.path, output.format);
    if (!vscode.workspace.getWorkspaceFolder(vscode.Uri.file(file)))
      await this.memory.update(ELSEWHERE, [...new Set([...this.memory.get(ELSEWHERE, []), file])]);
    return this.at(file);
  }

  refresh(): Promise<void> {
    return this.index.refresh();
  }

  dispose(): void {
    this.index.dispose();
  }

  private async at(file: string): Promise<Run> {
    await this.index.update(file);
    const run = (await this.all()).find((candidate) => candidate.path === file);
    if (run) return run;
    throw new UserError({
      problem: `There is no readable run record at ${displayPath(file)}.`,
      fix: "If the run was moved, open it from the SparseLens side bar.",
    });
  }
}

async function readRun(file: string): Promise<Run | undefined> {
  if (file.includes(".sparselens-partial")) return undefined;
  const output = outputBeside(file);
  return { path: file, name: path.basename(output), output, record: await readRunRecord(file) };
}
