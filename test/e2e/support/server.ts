import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdirSync, symlinkSync, writeFileSync } from "node:fs";
import { homedir } from "node:os";
import path from "node:path";
import { createInterface } from "node:readline";

export const REPOSITORY = path.resolve(__dirname, "../../..");

const CACHE = process.env.XDG_CACHE_HOME ?? path.join(homedir(), ".cache");
const ENTRY = path.join(CACHE, "sparselens-test/code-server/out/node/entry.js");
const VSIX = path.join(REPOSITORY, `sparselens-${process.platform}-${process.arch}.vsix`);

const QUIET_SETTINGS = {
  "workbench.startupEditor": "none",
  "workbench.tips.enabled": false,
  "workbench.enableExperiments": false,
  "workbench.reduceMotion": "on",
  "workbench.welcomePage.walkthroughs.openOnInstall": false,
  "telemetry.telemetryLevel": "off",
  "chat.commandCenter.enabled": false,
  "extensions.autoCheckUpdates": false,
  "extensions.autoUpdate": false,
  "extensions.ignoreRecommendations": true,
  "editor.minimap.enabled": false,
  "git.enabled": false,
  "json.schemaDownload.enable": false,
  "remote.autoForwardPorts": false,
  "security.workspace.trust.startupPrompt": "never",
};

export interface ServerOptions {
  settings?: Record<string, unknown>;
  /** False opens the workspace in Restricted Mode. */
  trusted?: boolean;
  /** Runs the checkout's `dist/` as it is, where the default installs the `.vsix`. Also set by E2E_QUICK=1. */
  quick?: boolean;
  /** The folder of another extension to install. */
  alongside?: string;
}

export interface Server {
  url: string;
  pid: number;
  stop(): Promise<void>;
}

/** Starts VS Code's server on a loopback port, with SparseLens installed and all of its state under `root`. */
export async function startServer(
  root: string,
  { settings, alongside, trusted = true, quick = Boolean(process.env.E2E_QUICK) }: ServerOptions,
): Promise<Server> {
  if (!existsSync(ENTRY)) throw new Error("The editor is not installed. Run test/e2e/setup.sh.");
  const [data, extensions] = [path.join(root, "data"), path.join(root, "extensions")];
  for (const folder of [path.join(data, "User"), extensions]) mkdirSync(folder, { recursive: true });
  writeFileSync(path.join(data, "User/settings.json"), JSON.stringify({ ...QUIET_SETTINGS, ...settings }));

  const common = [
    ENTRY,
    `--config=${root}/config.yaml`,
    `--user-data-dir=${data}`,
    `--extensions-dir=${extensions}`,
  ];
  const env = {
    ...process.env,
    EXTENSIONS_GALLERY: "{}",
    HOME: root,
    XDG_DATA_HOME: root,
    XDG_CACHE_HOME: root,
    HF_HUB_CACHE: path.join(root, "hub"),
    HF_HUB_OFFLINE: "1",
  };
  if (alongside) symlinkSync(alongside, path.join(extensions, path.basename(alongside)));
  if (quick) symlinkSync(REPOSITORY, path.join(extensions, "sparselens.sparselens"));
  else if (!existsSync(VSIX)) throw new Error(`${VSIX} is missing. Run npm run package.`);
  else execFileSync(process.execPath, [...common, "--install-extension", VSIX], { env });

  const disabled = ["telemetry", "update-check", "getting-started-override", "proxy"];
  if (trusted) disabled.push("workspace-trust");
  const flags = ["--bind-addr=127.0.0.1:0", "--auth=none", ...disabled.map((name) => `--disable-${name}`)];
  const server = spawn(process.execPath, [...common, ...flags], {
    env,
    detached: true,
    stdio: ["ignore", "pipe", "ignore"],
  });
  const exited = once(server, "exit");
  const killGroup = () => server.exitCode ?? server.signalCode ?? process.kill(-server.pid!, "SIGKILL");
  process.once("exit", killGroup);
  const stop = async () => {
    killGroup();
    await exited;
  };

  for await (const line of createInterface(server.stdout)) {
    const url = /HTTP server listening on (\S+)/.exec(line)?.[1];
    if (!url) continue;
    setImmediate(() => server.stdout.resume());
    return { url, pid: server.pid!, stop };
  }
  throw new Error("The editor's server stopped before it was listening.");
}
