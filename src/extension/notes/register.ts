import * as vscode from "vscode";
import { requireTrust } from "../commands";
import { describeRun } from "../runs/wording";
import type { Services } from "../services";
import { enter, pick } from "../ui/pick";
import { withoutIcons } from "../ui/plain-text";
import { mainFileOf, modelName } from "../workspace/model-files";
import { registerNoteLinks } from "./follow-links";
import { type Anchor, labelOf, lineAnchor } from "./links";
import type { Topic } from "./store";
import { registerConfigThreads } from "./threads";

/** `run` is a record's path, and `line` counts from 0 in the model's `config.json`. */
type NoteArgument = { model?: string; run?: string; layer?: string; line?: number } | vscode.Uri | undefined;

interface Place {
  topic: Topic;
  anchor: Anchor;
}

const nameOf = (topic: Topic) => (typeof topic === "string" ? modelName(topic) : topic.name);

export function registerNotes(services: Services): void {
  const { commands, notes } = services;
  registerConfigThreads(services);
  registerNoteLinks(services);

  commands.register("sparselens.addNote", async (argument: NoteArgument) => {
    requireTrust();
    const { topic, anchor } = await placeOf(services, argument);
    const words = await enter({
      title: `Note on ${[labelOf(anchor), nameOf(topic)].filter(Boolean).join(" in ")}`,
      prompt: "Write a line, or leave it empty to write in the editor",
    });
    const place = await notes.add(topic, anchor, words);
    // A note on a layer or a line shows where it was made, so the user is left there.
    if (!words || labelOf(anchor) === undefined) await show(place);
  });

  commands.register("sparselens.openNote", async (argument: NoteArgument | vscode.CommentThread) => {
    const onThread = typeof argument === "object" && "comments" in argument;
    const given = onThread ? { model: argument.uri.fsPath, line: argument.range?.start.line } : argument;
    const { topic, anchor } = await placeOf(services, given);
    const note = (await notes.on(topic)).find(
      ({ layer, key }) => layer === anchor.layer && key === anchor.key,
    );
    const file = note?.file ?? (await notes.notebooks(topic))[0]?.file;
    const heading = new vscode.Position(note?.headingLine ?? 0, 0);
    await show(
      file ? new vscode.Location(vscode.Uri.file(file), heading) : await notes.add(topic, anchor, ""),
    );
  });
}

const show = ({ uri, range }: vscode.Location) =>
  vscode.window.showTextDocument(uri, { selection: range, preview: false });

async function placeOf(services: Services, argument: NoteArgument): Promise<Place> {
  const { runs, models } = services;
  if (argument instanceof vscode.Uri) return (await cursorPlace(services)) ?? pickPlace(services);
  const { run, model, layer, line } = argument ?? {};
  if (run) return { topic: await runs.choose(run), anchor: { layer } };
  if (!model) return pickPlace(services);
  const topic = await models.choose(model);
  if (line === undefined) return { topic, anchor: { layer } };
  const config = await vscode.workspace.openTextDocument(mainFileOf(topic));
  return { topic, anchor: lineAnchor(line, config.lineAt(line).text) };
}

async function cursorPlace({ models }: Services): Promise<Place | undefined> {
  const [editor, model] = [vscode.window.activeTextEditor, await models.active()];
  if (!editor || !model || editor.document.uri.fsPath !== mainFileOf(model)) return undefined;
  const { lineNumber, text } = editor.document.lineAt(editor.selection.active);
  return { topic: model, anchor: lineAnchor(lineNumber, text) };
}

/** The config field under the cursor comes first, then the newest run. */
async function pickPlace(services: Services): Promise<Place> {
  const [cursor, runs, models] = await Promise.all([
    cursorPlace(services),
    services.runs.all(),
    services.models.all(),
  ]);
  const row = (icon: string, label: string, description: string, value: Place) => ({
    label: `$(${icon}) ${withoutIcons(label)}`,
    description: withoutIcons(description),
    value,
  });
  const choices = [
    ...(cursor?.anchor.key ? [row("json", cursor.anchor.key, "this line of config.json", cursor)] : []),
    ...runs.map((run) => row("beaker", run.name, describeRun(run.record), { topic: run, anchor: {} })),
    ...models
      .filter((model) => !runs.some(({ output }) => output === model))
      .map((model) => row("layers", modelName(model), "the model", { topic: model, anchor: {} })),
  ];
  if (choices.length === 0) return { topic: await services.models.choose(), anchor: {} };
  return pick({ title: "SparseLens Notes", placeholder: "Choose what the note is about", choices });
}
