import { mkdirSync, readdirSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { eventually, useEditor } from "./support/actions";
import type { Editor } from "./support/editor";

function prepare(workspace: string) {
  mkdirSync(`${workspace}/.vscode`);
  writeFileSync(
    `${workspace}/.vscode/settings.json`,
    JSON.stringify({ "sparselens.nodePath": `${workspace}/no-node` }),
  );
}

let editor: Editor;
useEditor({ trusted: false, prepare }, (started) => (editor = started));

test("a model can be inspected, with no regard to the workspace's choice of Node", async () => {
  await editor.command("SparseLens: Show Layers");
  await editor.webview().getByText("Restricted Mode").waitFor();
  await eventually(async () => expect(await editor.webview().locator("td[data-layer]").count()).toBe(42));
});

test.each(["Analyze Model", "Prune Model", "Add Note"])(
  "%s is refused, and nothing is written",
  async (command) => {
    const listing = () => readdirSync(editor.workspace, { recursive: true }).sort();
    const before = listing();
    await editor.command(`SparseLens: ${command}`);
    await editor.toast("Trust this workspace").getByRole("button", { name: "Manage Trust" }).waitFor();
    await editor.command("Notifications: Clear All Notifications");
    expect(listing()).toEqual(before);
  },
);
