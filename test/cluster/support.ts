import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import path from "node:path";
import { afterAll, expect, vi } from "vitest";
import { tempFolder } from "../support/shared";

const CLI = path.resolve(__dirname, "../../dist/cli.js");

export const eventually = (check, interval = 250) => vi.waitFor(check, { timeout: 120_000, interval });

/** Starts a Slurm for this test file. It and its clients share a network namespace that reaches nothing else. */
export async function startSlurm() {
  if (process.getuid() !== 0) throw new Error("This suite must run as root, as slurmd does.");
  const folder = tempFolder();
  const daemons = spawn("unshare", ["--net", "--uts", "bash", path.join(__dirname, "start.sh"), folder], {
    stdio: ["pipe", "pipe", "inherit"],
  });
  const closed = once(daemons, "close");
  await Promise.race([
    once(daemons.stdout, "data"),
    closed.then(() => daemons.stdin.writableEnded || Promise.reject(new Error("Slurm did not start."))),
  ]);

  const env = { ...process.env, SLURM_CONF: path.join(folder, "slurm.conf") };
  const inside = (...command) =>
    new Promise((resolve) => {
      const args = [`--target=${daemons.pid}`, "--net", "--uts", ...command];
      execFile("nsenter", args, { env, cwd: folder }, (error, stdout, stderr) =>
        resolve({ code: error?.code ?? 0, stdout, stderr }),
      );
    });
  async function output(...command) {
    const { code, stdout, stderr } = await inside(...command);
    expect(code, stderr).toBe(0);
    return stdout.trim();
  }
  const drained = () => eventually(async () => expect(await output("squeue", "--noheader")).toBe(""));

  afterAll(async () => {
    await output("scancel", "--user=root")
      .then(drained)
      .finally(() => daemons.stdin.end());
    await closed;
  });
  await eventually(async () => expect(await output("sinfo", "-h", "-p", "main", "-o", "%t")).toBe("idle"));
  return {
    folder,
    output,
    drained,
    cli: (...args) => inside(process.execPath, CLI, ...args),
    json: async (...args) => JSON.parse(await output(process.execPath, CLI, ...args, "--json")),
  };
}
