import * as vscode from "vscode";
import { statOrNothing } from "../../core/files";
import { messageOf } from "../../core/errors";
import { PARTIAL_SUFFIX } from "../../jobs/run-record";
import { isWithin } from "./paths";

/** Folders that hold other people's files. */
export const FOREIGN_FOLDERS = "**/{node_modules,.git,.venv,venv,site-packages}/**";

const SETTLE_MS = 200;
/** Past this many events at once, a search is cheaper than looking at each. */
const MAX_SINGLE_EVENTS = 100;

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
  private readonly touched = new Set<vscode.Uri>();
  private firstScan: Promise<void> | undefined;
  private settling: NodeJS.Timeout | undefined;
  private updates: Promise<void> = Promise.resolve();

  constructor(private readonly options: IndexOptions<Item>) {}

  async all(): Promise<Item[]> {
    await (this.firstScan ??= this.start());
    return [...this.entries.values()].flatMap(({ item }) => (item === undefined ? [] : [item]));
  }

  /** Reads files now, without waiting for the watcher. They may lie outside the workspace. */
  update(...files: string[]): Promise<void> {
    return this.reload(() => files);
  }

  async refresh(): Promise<void> {
    const { glob, also = [] } = this.options;
    const found = await vscode.workspace.findFiles(glob, FOREIGN_FOLDERS);
    await this.reload(() => [...this.entries.keys(), ...also, ...found.map((uri) => uri.fsPath)]);
  }

  dispose(): void {
    clearTimeout(this.settling);
    for (const subscription of this.subscriptions) subscription.dispose();
  }

  private start(): Promise<void> {
    const onEvent = (uri: vscode.Uri) => {
      this.touched.add(uri);
      this.settling ??= setTimeout(() => void this.catchUp(), SETTLE_MS);
    };
    // A folder that is moved or deleted is reported alone, without its files, so everything is watched.
    const watcher = vscode.workspace.createFileSystemWatcher("**/*");
    this.subscriptions.push(
      watcher,
      watcher.onDidCreate(onEvent),
      watcher.onDidChange(onEvent),
      watcher.onDidDelete(onEvent),
      vscode.workspace.onDidChangeWorkspaceFolders(() => this.refresh()),
    );
    return this.refresh();
  }

  private async catchUp(): Promise<void> {
    const touched = [...this.touched];
    this.touched.clear();
    this.settling = undefined;
    if (touched.length > MAX_SINGLE_EVENTS) return this.refresh();
    const { default: picomatch } = await import("picomatch"); // Kept out of activation.
    const matches = picomatch(this.options.glob, { dot: true });
    const foreign = picomatch(FOREIGN_FOLDERS, { dot: true });
    const ours = touched.filter((uri) => !foreign(vscode.workspace.asRelativePath(uri, false)));
    // A run's scratch folders come and go all the time, and hold nothing worth a search.
    const outsideRuns = ours.filter((uri) => !uri.path.includes(`${PARTIAL_SUFFIX}/`));
    const stats = await Promise.all(outsideRuns.map((uri) => statOrNothing(uri.fsPath)));
    if (stats.some((each) => each?.isDirectory())) return this.refresh();
    await this.reload(() => [
      ...ours.filter((uri) => matches(uri.path)).map((uri) => uri.fsPath),
      ...[...this.entries.keys()].filter((file) => ours.some((uri) => isWithin(file, uri.fsPath))),
    ]);
  }

  /** One at a time, or a slow read could bring back a file that has since been deleted. */
  private reload(files: () => string[]): Promise<void> {
    this.updates = this.updates.then(async () => {
      let changed = false;
      for (const file of new Set(files())) changed = (await this.load(file)) || changed;
      if (changed) this.changed.fire();
    });
    return this.updates;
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
