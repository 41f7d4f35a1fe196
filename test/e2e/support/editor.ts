import { execFile, execFileSync } from "node:child_process";
import {
  cpSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  realpathSync,
  rmSync,
  writeFileSync,
} from "node:fs";
import { tmpdir } from "node:os";
import path from "node:path";
import { promisify } from "node:util";
import { type Browser, chromium, type FrameLocator, type Locator, type Page } from "playwright-core";
import { REPOSITORY, type Server, type ServerOptions, startServer } from "./server";

const THEMES = { light: "Light Modern", dark: "Dark Modern", contrast: "Dark High Contrast" };

export interface EditorOptions extends ServerOptions {
  /** Whether the workspace starts with the sample's `model/`, `calibration.txt` and `test.txt`. True by default. */
  sample?: boolean;
  /** Adds files before the editor opens. */
  prepare?(workspace: string): unknown;
  viewport?: { width: number; height: number };
}

/** A real VS Code with SparseLens installed, on a temporary workspace, driven as a user would. */
export class Editor {
  /** Content security violations in any frame. There should be none. */
  readonly violations: string[] = [];
  readonly workspace: string;

  private constructor(
    readonly page: Page,
    private readonly browser: Browser,
    private readonly server: Server,
    private readonly root: string,
  ) {
    this.workspace = path.join(root, "workspace");
    page.setDefaultTimeout(30_000);
    page.on(
      "console",
      (line) => /Content Security Policy/i.test(line.text()) && this.violations.push(line.text()),
    );
  }

  static async start({ sample = true, prepare, viewport, ...options }: EditorOptions = {}): Promise<Editor> {
    const root = realpathSync(mkdtempSync(path.join(tmpdir(), "sparselens-e2e-")));
    const workspace = path.join(root, "workspace");
    mkdirSync(workspace);
    if (sample) cpSync(path.join(REPOSITORY, "media/sample"), workspace, { recursive: true });
    await prepare?.(workspace);
    const [server, browser] = await Promise.all([startServer(root, options), launchOfflineBrowser()]);
    const page = await browser.newPage({ viewport: viewport ?? { width: 1440, height: 900 } });
    const editor = new Editor(page, browser, server, root);
    try {
      await page.goto(`${server.url}?folder=${encodeURIComponent(workspace)}`);
      await editor.ready();
      return editor;
    } catch (error) {
      await editor.stop();
      throw error;
    }
  }

  async stop(): Promise<void> {
    await Promise.all([this.browser.close(), this.server.stop()]);
    rmSync(this.root, { recursive: true, force: true, maxRetries: 5 });
  }

  async reload(): Promise<void> {
    await Promise.all([this.page.waitForEvent("load"), this.command("Developer: Reload Window")]);
    await this.ready();
  }

  // The workspace

  path(file: string): string {
    return path.join(this.workspace, file);
  }

  read(file: string): string {
    return readFileSync(this.path(file), "utf8");
  }

  write(file: string, text: string): void {
    mkdirSync(path.dirname(this.path(file)), { recursive: true });
    writeFileSync(this.path(file), text);
  }

  /** Runs `sparselens ARGS --json` in the workspace, and gives its answer. */
  async cli(...args: string[]) {
    const command = [path.join(REPOSITORY, "dist/cli.js"), ...args, "--json"];
    const { stdout } = await promisify(execFile)(process.execPath, command, {
      cwd: this.workspace,
      maxBuffer: 1e8,
    });
    return JSON.parse(stdout);
  }

  // The keyboard

  /**
   * VS Code learns of lost focus from a timer, and the browser serves keys before timers. So each key waits for
   * those that are due, or an Enter just after Find has closed would still mean "find next".
   */
  async press(...keys: string[]): Promise<void> {
    for (const key of keys) {
      await this.page.evaluate(() => new Promise((resolve) => setTimeout(resolve)));
      await this.page.keyboard.press(key);
    }
  }

  // The palette and quick picks

  /** Runs a command by its title in the palette. */
  command(title: string): Promise<void> {
    return this.quickAccess(`>${title}`, title);
  }

  /** Opens a workspace file through Go to File. */
  async open(file: string): Promise<void> {
    await this.quickAccess(this.path(file), path.basename(file));
    await this.page
      .locator(".editor-group-container.active .tab.active", { hasText: path.basename(file) })
      .waitFor();
  }

  /** Waits for a quick pick or input box with this in its title. */
  async question(title: string | RegExp): Promise<void> {
    await this.page.locator(".quick-input-title", { hasText: title }).waitFor();
  }

  /** The open quick pick's rows that have this text. */
  rows(text?: string | RegExp): Locator {
    return this.page.locator(".quick-input-list .monaco-list-row:visible", { hasText: text });
  }

  async pick(text: string | RegExp): Promise<void> {
    await this.rows(text).first().click();
  }

  async type(text: string): Promise<void> {
    await this.page.locator(".quick-input-box input").fill(text);
  }

  /** Types into the open input box, and presses Enter. */
  async answer(text: string): Promise<void> {
    await this.type(text);
    await this.press("Enter");
  }

  // The workbench

  toast(text: string | RegExp): Locator {
    return this.page.locator(".notification-toast", { hasText: text });
  }

  /** Rows of the side bar's trees. */
  treeItem(text: string | RegExp): Locator {
    return this.page.locator(".part.sidebar .monaco-list-row", { hasText: text });
  }

  async contextMenu(target: Locator, item: string): Promise<void> {
    await target.click({ button: "right" });
    // A menu ignores clicks in its first moments.
    await this.page.getByRole("menuitem", { name: item }).click({ delay: 150 });
  }

  /** The document inside our visible webview. With several side by side, give its index. */
  webview(index = 0): FrameLocator {
    return this.page
      .locator('iframe.webview.ready[src*="extensionId=sparselens"]:visible')
      .nth(index)
      .contentFrame()
      .frameLocator("#active-frame");
  }

  async theme(name: keyof typeof THEMES): Promise<void> {
    await this.command("Preferences: Color Theme");
    await this.rows("Modern").first().waitFor();
    await this.type(THEMES[name]);
    await this.pick(THEMES[name]);
    const kind = { light: "vs", dark: "vs-dark", contrast: "hc-black" }[name];
    await this.page.locator(`.monaco-workbench.${kind}`).waitFor();
  }

  /** Writes `test-results/NAME.png`, and gives its path. */
  async screenshot(name: string): Promise<string> {
    const file = path.join(REPOSITORY, "test-results", `${name}.png`);
    await this.page.screenshot({ path: file });
    return file;
  }

  // Behind the scenes

  /** The latest text of a log, such as "SparseLens.log" or "remoteexthost.log". */
  log(name = "SparseLens.log"): string {
    const folder = path.join(this.root, "data/logs");
    const files = readdirSync(folder, { recursive: true, encoding: "utf8" }).filter((file) =>
      file.endsWith(name),
    );
    return files.map((file) => readFileSync(path.join(folder, file), "utf8")).join("");
  }

  /** The ids of this editor's own engine processes, oldest first. */
  workers(): number[] {
    const table = execFileSync(
      "ps",
      ["-o", "pid=,args=", "--sort=start_time", "-s", String(this.server.pid)],
      {
        encoding: "utf8",
      },
    );
    return table
      .split("\n")
      .filter((line) => line.includes("dist/worker.js"))
      .map((line) => Number.parseInt(line));
  }

  private async ready(): Promise<void> {
    await this.page.locator('.activitybar [aria-label^="SparseLens"]').first().waitFor({ timeout: 90_000 });
  }

  /** The list does not refresh when an extension registers late, or when focus is stolen, so ask again. */
  private async quickAccess(query: string, row: string): Promise<void> {
    for (let attempt = 1; ; attempt++) {
      try {
        await this.press("F1");
        await this.page.locator(".quick-input-box input").fill(query, { timeout: 3000 });
        await this.rows(row).first().click({ timeout: 3000 });
        return await this.page.mouse.move(0, 0);
      } catch (error) {
        if (attempt === 10) throw error;
        await this.press("Escape");
      }
    }
  }
}

function launchOfflineBrowser(): Promise<Browser> {
  return chromium.launch({
    executablePath: execFileSync("which", ["chromium"], { encoding: "utf8" }).trim(),
    args: ["--disable-gpu", "--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"],
  });
}
