import { homedir } from "node:os";
import path from "node:path";
import * as vscode from "vscode";
import { isHubAddress } from "../../hub/reference";

/** The workspace folder that holds a path, else the first one, else the path's own parent. */
export function homeOf(near: string): string {
  const folder =
    vscode.workspace.getWorkspaceFolder(vscode.Uri.file(near)) ?? vscode.workspace.workspaceFolders?.[0];
  return folder?.uri.fsPath ?? path.dirname(near);
}

export const resolveInWorkspace = (given: string, near: string): string =>
  path.resolve(homeOf(near), given.replace(/^~(?=$|[\\/])/, homedir));

/** A path as the user knows it: from the workspace, where it is inside. */
export function displayPath(file: string): string {
  if (isHubAddress(file)) return file;
  return file === homeOf(file) ? path.basename(file) : vscode.workspace.asRelativePath(file);
}
