import * as vscode from "vscode";
import { groupBy } from "../../core/collections";
import type { Services } from "../services";
import { mainFileOf, modelAt } from "../workspace/model-files";
import { currentLine, lineAnchor } from "./links";

/** The model whose `config.json` this is. */
async function modelOf({ uri }: vscode.TextDocument): Promise<string | undefined> {
  const model = uri.scheme === "file" ? await modelAt(uri.fsPath) : undefined;
  return model && mainFileOf(model) === uri.fsPath ? model : undefined;
}

/** Shows the notes on a config's lines as comment threads, and takes new ones from the gutter. */
export function registerConfigThreads({ context, commands, notes }: Services): void {
  const controller = vscode.comments.createCommentController("sparselens.notes", "SparseLens Notes");
  controller.options = { prompt: "Add a note…", placeHolder: "Saved as Markdown in your notes folder" };
  controller.commentingRangeProvider = {
    provideCommentingRanges: async (document) =>
      vscode.workspace.isTrusted && (await modelOf(document))
        ? [new vscode.Range(0, 0, document.lineCount - 1, 0)]
        : [],
  };
  const threads = new Map<vscode.TextDocument, vscode.CommentThread[]>();

  // Threads are kept where they can be, since one may hold a reply that is half written.
  const sync = async (document: vscode.TextDocument) => {
    const model = await modelOf(document);
    if (!model) return;
    const onLines = (await notes.on(model)).filter(({ line }) => line !== undefined);
    if (document.isClosed) return;
    const lines = document.getText().split("\n");
    const old = threads.get(document) ?? [];
    const current = [...groupBy(onLines, (note) => currentLine(note, lines))].map(([line, group]) => {
      const thread =
        old.find(({ range }) => range?.start.line === line) ??
        controller.createCommentThread(document.uri, new vscode.Range(line, 0, line, 0), []);
      // A note that has just been added is shown. Those that were there already wait in the gutter.
      if (threads.has(document) && !old.includes(thread))
        thread.collapsibleState = vscode.CommentThreadCollapsibleState.Expanded;
      thread.label = `Note on ${group[0]!.key}`;
      thread.canReply = vscode.workspace.isTrusted;
      // A string body is shown as plain text.
      thread.comments = group.map(({ text }) => ({
        body: text,
        mode: vscode.CommentMode.Preview,
        author: { name: "Note" },
      }));
      return thread;
    });
    for (const thread of old) if (!current.includes(thread)) thread.dispose();
    threads.set(document, current);
  };
  const syncAll = () => Promise.all(vscode.workspace.textDocuments.map(sync));
  const forget = (document: vscode.TextDocument) => {
    for (const thread of threads.get(document) ?? []) thread.dispose();
    threads.delete(document);
  };

  commands.register("sparselens.saveComment", async ({ thread, text }: vscode.CommentReply) => {
    const document = await vscode.workspace.openTextDocument(thread.uri);
    const line = thread.range?.start.line ?? 0;
    await notes.add((await modelOf(document))!, lineAnchor(line, document.lineAt(line).text), text);
    await sync(document);
    if (thread.comments.length === 0) thread.dispose();
  });

  context.subscriptions.push(
    controller,
    notes.onDidChange(syncAll),
    vscode.workspace.onDidOpenTextDocument(sync),
    vscode.workspace.onDidSaveTextDocument(sync),
    vscode.workspace.onDidCloseTextDocument(forget),
  );
  void syncAll();
}
