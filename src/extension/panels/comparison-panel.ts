import * as vscode from "vscode";
import type { Run } from "../runs/run";
import type { Services } from "../services";
import { modelName } from "../workspace/model-files";
import type { ComparedRun, FromComparison, ToComparison } from "./comparison-messages";
import type { Heatmaps } from "./heatmaps";
import { coalesced, loadPage, onMessage, saveFile } from "./page";
import { methodsOf, targetsOf } from "./sheets";

export const COMPARISON = "sparselens.comparison";

function compared({ path, name, record }: Run): ComparedRun {
  const { createdAt, input, output, sparsity, evaluation, seconds, curves } = record;
  const names = {
    name,
    modelName: modelName(input.path),
    methods: methodsOf(record),
    targets: targetsOf(record),
  };
  return { record: path, ...names, createdAt, input, output, sparsity, evaluation, seconds, curves };
}

/** The one panel in which runs are compared. It keeps up as runs are made and deleted. */
export class ComparisonPanel implements vscode.WebviewPanelSerializer {
  private readonly refresh = coalesced(() => this.sendView());
  private panel: vscode.WebviewPanel | undefined;
  private records: string[] | undefined;

  constructor(
    private readonly services: Services,
    private readonly heatmaps: Heatmaps,
  ) {}

  /** Without records, shows every run. */
  async show(records?: string[]): Promise<void> {
    this.records = records;
    if (this.panel) this.panel.reveal();
    else this.adopt(vscode.window.createWebviewPanel(COMPARISON, "Compare Runs", vscode.ViewColumn.Active));
    await this.refresh();
  }

  async deserializeWebviewPanel(
    panel: vscode.WebviewPanel,
    state: { records?: string[] } | undefined,
  ): Promise<void> {
    if (this.panel) return void panel.dispose();
    this.records = state?.records;
    this.adopt(panel);
  }

  private adopt(panel: vscode.WebviewPanel): void {
    this.panel = panel;
    const subscriptions = vscode.Disposable.from(
      onMessage<FromComparison>(panel, this.services, (message) => this.handle(message)),
      this.services.runs.onDidChange(this.refresh),
    );
    panel.onDidDispose(() => {
      this.panel = undefined;
      subscriptions.dispose();
    });
    loadPage(panel, this.services, "comparison");
  }

  private async sendView(): Promise<void> {
    const all = await this.services.runs.all();
    const { records } = this;
    const runs = all.filter(({ path }) => records?.includes(path) ?? true).map(compared);
    void this.panel?.webview.postMessage({ kind: "view", view: { records, runs } } satisfies ToComparison);
  }

  private async handle(message: FromComparison): Promise<unknown> {
    switch (message.kind) {
      case "ready":
        return this.refresh();
      case "showAll":
        return this.show();
      case "showLayers":
        return this.heatmaps.show({ kind: "runs", records: message.records });
      case "prune":
        return vscode.commands.executeCommand("sparselens.prune");
      case "saveFile":
        return saveFile(message, (await this.services.runs.all())[0]!.output);
    }
  }
}
