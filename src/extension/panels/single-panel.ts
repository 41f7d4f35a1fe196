import * as vscode from "vscode";
import type { Services } from "../services";
import { besideActiveEditor, loadPage, onMessage, type PageName } from "./page";

/** A kind of panel of which one at most is open. */
export abstract class SinglePanel<Sent, Received, State> implements vscode.WebviewPanelSerializer<
  State | undefined
> {
  readonly viewType: string;
  private panel: vscode.WebviewPanel | undefined;

  constructor(
    protected readonly services: Services,
    private readonly page: PageName,
  ) {
    this.viewType = `sparselens.${page}`;
  }

  async deserializeWebviewPanel(panel: vscode.WebviewPanel, state: State | undefined): Promise<void> {
    if (this.panel || !state) return void panel.dispose();
    this.restore(state);
    this.adopt(panel);
  }

  protected abstract restore(state: State): void;
  protected abstract handle(message: Received): Promise<unknown>;
  /** What it returns is disposed of when the panel closes. */
  protected abstract whileOpen(): vscode.Disposable;

  /** Opened `beside`, it leaves the focus where it is. */
  protected open(title: string, { beside = false } = {}): void {
    const place = {
      viewColumn: beside ? besideActiveEditor() : vscode.ViewColumn.Active,
      preserveFocus: beside,
    };
    if (this.panel) Object.assign(this.panel, { title }).reveal(undefined, beside);
    else this.adopt(vscode.window.createWebviewPanel(this.viewType, title, place));
  }

  protected post(message: Sent): void {
    void this.panel?.webview.postMessage(message);
  }

  private adopt(panel: vscode.WebviewPanel): void {
    this.panel = panel;
    const subscriptions = vscode.Disposable.from(
      onMessage<Received>(panel, this.services, (message) => this.handle(message)),
      this.whileOpen(),
    );
    panel.onDidDispose(() => {
      this.panel = undefined;
      subscriptions.dispose();
    });
    loadPage(panel, this.services, this.page);
  }
}
