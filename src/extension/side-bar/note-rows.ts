import path from "node:path";
import * as vscode from "vscode";
import type { Section } from "../notes/format";
import { labelOf } from "../notes/links";
import { NOTEBOOK_EXTENSION } from "../notes/store";
import type { Services } from "../services";
import { icon, onClick, type Row } from "./tree";

export async function noteRows({ notes, runs }: Services): Promise<Row[]> {
  const living = new Set((await runs.all()).map(({ record }) => record.id));
  return (await notes.notebooks()).map(({ file, run, sections }) => {
    const children = sections.filter(({ text }) => text).map((section) => sectionRow(file, section));
    return {
      // A row keeps its folding by id, so it gets a new one to unfold with its first note.
      id: `${children.length > 0}:${file}`,
      label: path.basename(file, NOTEBOOK_EXTENSION),
      description: run && !living.has(run.id) ? "run deleted" : undefined,
      iconPath: icon("notebook"),
      command: onClick("vscode.open", vscode.Uri.file(file)),
      collapsibleState: vscode.TreeItemCollapsibleState[children.length > 0 ? "Expanded" : "None"],
      children,
    };
  });
}

function sectionRow(file: string, section: Section): Row {
  const { text, headingLine } = section;
  return {
    label: text.split("\n", 1)[0],
    description: labelOf(section),
    tooltip: text,
    iconPath: icon("note"),
    command: onClick("vscode.open", vscode.Uri.file(file), {
      selection: new vscode.Range(headingLine, 0, headingLine, 0),
    }),
  };
}
