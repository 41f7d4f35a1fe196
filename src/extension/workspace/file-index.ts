import picomatch from "picomatch";
import * as vscode from "vscode";
import { messageOf } from "../../core/errors";
import { isWithin, statOrNothing } from "./paths";

/** Folders that hold other people's files. */
export const FOREIGN_FOLDERS = "**/{node_modules,.git,.venv,venv,site-packages}/**";

const SETTLE_MS = 200;

export interface IndexOptions<Item> {
  glob: string;
  /** Gives undefined for a file that is none of ours. A file that cannot be read is logged and left out. */
  read(file: string): Promise<Item | undefined>;
  /** Files outside the workspace to list as well. */
  also?: string[];
  log: vscode.LogOutputChannel;
}

/** The workspace's files of one kind, read on first use and kept current from then on. */
export class FileIndex<Item> implements vscode.Disposable {
  private readonly changed = new vscode.EventEmitter<void>();
  readonly onDidChange = this.changed.event;

  private readonly entries = new Map<string, { stamp: string; item: Item | undefined }>();
  private readonly subscriptions: vscode.Disposable[] = [this.changed];
  private firstScan: Promise<void> | undefined;
  private nextScan: NodeJS.Timeout | undefined;

  constructor(private readonly options: IndexOptions<Item>) {}

  async all(): Promise<Item[]> {
    await (this.firstScan ??= this.start());
    return [...this.entries.values()].flatMap(({ item }) => (item === undefined ? [] : [item]));
  }

  /** Reads files now, without waiting for the watcher. They may lie outside the workspace. */
  async update(...files: string[]): Promise<void> {
    const changes = await Promise.all(files.map((file) => this.load(file)));
    if (changes.includes(true)) this.changed.fire();
  }

  async refresh(): Promise<void> {
    const found = await vscode.workspace.findFiles(this.options.glob, FOREIGN_FOLDERS);
    const known = [...this.entries.keys(), ...(this.options.also ?? [])];
    await this.update(...new Set([...known, ...found.map((uri) => uri.fsPath)]));
  }

  dispose(): void {
    clearTimeout(this.nextScan);
    for (const subscription of this.subscriptions) subscription.dispose();
  }

  private start(): Promise<void> {
    const matches = picomatch(this.options.glob, { dot: true });
    const foreign = picomatch(FOREIGN_FOLDERS, { dot: true });
    // A folder that is moved or deleted is reported alone, without its files, so everything is watched.
    const onEvent = async (uri: vscode.Uri) => {
      if (foreign(vscode.workspace.asRelativePath(uri, false))) return;
      if (matches(uri.path)) return this.update(uri.fsPath);
      if ((await statOrNothing(uri.fsPath))?.isDirectory()) return this.refreshSoon();
      await this.update(...[...this.entries.keys()].filter((file) => isWithin(file, uri.fsPath)));
    };
    const watcher = vscode.workspace.createFileSystemWatcher("**/*");
    this.subscriptions.push(
      watcher,
      watcher.onDidCreate(onEvent),
      watcher.onDidChange(onEvent),
      watcher.onDidDelete(onEvent),
      vscode.workspace.onDidChangeWorkspaceFolders(() => this.refreshSoon()),
    );
    return this.refresh();
  }

  private refreshSoon(): void {
    clearTimeout(this.nextScan);
    this.nextScan = setTimeout(() => void this.refresh(), SETTLE_MS);
  }

  /** Whether anything changed. */
  private async load(file: string): Promise<boolean> {
    const stats = await statOrNothing(file);
    if (!stats) return this.entries.delete(file);
    const stamp = `${stats.ino} ${stats.size} ${stats.mtimeMs}`;
    const before = this.entries.get(file);
    if (before?.stamp === stamp) return false;
    const item = await this.options.read(file).catch((error: unknown) => {
      this.options.log.warn(`Skipped ${file}: ${messageOf(error)}`);
      return undefined;
    });
    this.entries.set(file, { stamp, item });
    return item !== undefined || before?.item !== undefined;
  }
}
