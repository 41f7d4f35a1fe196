import * as vscode from "vscode";
import { messageOf, UserError } from "../../core/errors";
import { Cancelled } from "../../worker/client";
import type { Services } from "../services";
import { displayPath } from "../workspace/folders";
import { isWithin } from "../workspace/paths";
import { moveToHomeTrash } from "./home-trash";

/** Asks, then moves a run's files to the trash. Where there is none, it asks again before deleting for good. */
export async function deleteRunFiles({ notes, log }: Services, name: string, files: string[]): Promise<void> {
  const kept = [
    ...(await notes.notebooks()).map(({ file }) => file),
    ...(vscode.workspace.workspaceFolders ?? []).map(({ uri }) => uri.fsPath),
  ];
  const inTheWay = kept.find((each) => files.some((file) => isWithin(each, file)));
  if (inTheWay) {
    throw new UserError({
      problem: `Deleting ${name} would also delete ${displayPath(inTheWay)}.`,
      fix: "Move that elsewhere first.",
    });
  }
  await confirm(`Delete the run '${name}'?`, `${list(files)}\n\nYour notes are kept.`, "Move to Trash");
  const stuck: string[] = [];
  for (const file of files) {
    await trash(file).catch((error: unknown) => {
      log.warn(`${file} could not be moved to the trash: ${messageOf(error)}`);
      stuck.push(file);
    });
  }
  if (stuck.length === 0) return;
  await confirm(
    "There is no trash for these files. Delete them permanently?",
    list(stuck),
    "Delete Permanently",
  );
  for (const file of stuck) await vscode.workspace.fs.delete(vscode.Uri.file(file), { recursive: true });
}

const list = (files: string[]) => files.map(displayPath).join("\n");

async function trash(file: string): Promise<void> {
  if (vscode.env.remoteName && process.platform === "linux") await moveToHomeTrash(file);
  else await vscode.workspace.fs.delete(vscode.Uri.file(file), { recursive: true, useTrash: true });
}

async function confirm(question: string, detail: string, action: string): Promise<void> {
  if (!(await vscode.window.showWarningMessage(question, { modal: true, detail }, action)))
    throw new Cancelled();
}
