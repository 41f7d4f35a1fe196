import { execFileSync, fork, spawnSync } from "node:child_process";
import { once } from "node:events";
import { cpSync, existsSync, readFileSync, writeFileSync } from "node:fs";
import path from "node:path";
import { expect, test, vi } from "vitest";
import { cli, cliJson, SAMPLE } from "../support/cli";
import { tempFolder } from "../support/shared";
import { allContentsOf, CALIBRATION, contentsOf, isAlive, ONE_CORE } from "./support";

const CLI = path.resolve(__dirname, "../../dist/cli.js");
const magnitude = (out, sparsity = 0.5, model = SAMPLE.model) =>
  ["prune", model, "--method", "magnitude", "--sparsity", sparsity, ...ONE_CORE, "--out", out].map(String);

test.for(["out", "out.gguf"])("a kill at each step of replacing %s loses nothing", async (name) => {
  const earlier = tempFolder();
  await cliJson(magnitude(path.join(earlier, name), 0.25));
  writeFileSync(path.join(earlier, name === "out" ? "out" : "", "notes.txt"), "Mine.");
  const copy = () => {
    const folder = tempFolder();
    cpSync(earlier, folder, { recursive: true });
    return [folder, [...magnitude(path.join(folder, name)), "--force"]];
  };
  const [whole, replace] = copy();
  await cliJson(replace);

  const weights = name === "out" ? "out/model.safetensors" : name;
  const NODE_OPTIONS = `--require ${JSON.stringify(path.join(__dirname, "die-while-publishing.cjs"))}`;
  let step = 0;
  for (; ; step++) {
    const [folder, args] = copy();
    const env = { ...process.env, NODE_OPTIONS, DIE_AT: String(step) };
    if (spawnSync(process.execPath, [CLI, ...args], { env }).status === 0) break;
    const allowed = [undefined, contentsOf(earlier)[weights], contentsOf(whole)[weights]];
    expect(allowed).toContain(contentsOf(folder)[weights]);
    await cliJson(args);
    expect(allContentsOf(folder), `step ${step}`).toEqual(allContentsOf(whole));
  }
  expect(step).toBeGreaterThan(5);
});

test("a full disk leaves no output, and the run resumes once there is room", async () => {
  const [disk, whole, saved] = [tempFolder(), tempFolder(), tempFolder()];
  const job = (folder) =>
    ["prune", SAMPLE.model, "--method", "sparsegpt", "--sparsity", 0.5, ...CALIBRATION, ...ONE_CORE]
      .concat("--out", path.join(folder, "out"))
      .map(String);
  await cliJson(job(whole));
  // The disk exists only in a mount namespace of this script's own. It fills up after the first block.
  const script = `
    disk=$1 saved=$2; shift 2
    mount -t tmpfs -o size=40m tmpfs "$disk"
    "$@" & until [ -e "$disk/out.sparselens-partial/step-0-stage-1.json" ]; do sleep 0.005; done
    cat /dev/zero > "$disk/ballast" 2> /dev/null
    wait $!; echo "exit $?"; ls "$disk"
    rm "$disk/ballast"; "$@" > /dev/null && cp -r "$disk/." "$saved"`;
  const args = ["--map-root-user", "--mount", "sh", "-c", script, "sh", disk, saved, process.execPath, CLI];
  const { stdout, stderr } = spawnSync("unshare", [...args, ...job(disk)], {
    encoding: "utf8",
    timeout: 120_000,
  });
  expect(stdout, stderr).toBe("exit 2\nballast\nout.sparselens-partial\n");
  expect(stderr).toContain("The disk is full.");
  expect(allContentsOf(saved)).toEqual(allContentsOf(whole));
});

test("changed weights refuse the work saved from the old ones", async () => {
  const [model, out] = [path.join(tempFolder(), "model"), path.join(tempFolder(), "out")];
  cpSync(SAMPLE.model, model, { recursive: true });
  const NODE_OPTIONS = `--require ${JSON.stringify(path.join(__dirname, "die-while-publishing.cjs"))}`;
  const env = { ...process.env, NODE_OPTIONS, DIE_AT: "0" };
  expect(() =>
    execFileSync(process.execPath, [CLI, ...magnitude(out, 0.5, model)], { env, stdio: "pipe" }),
  ).toThrow("stopped unexpectedly");
  const weights = readFileSync(path.join(model, "model.safetensors"));
  weights[weights.length - 4] ^= 1;
  writeFileSync(path.join(model, "model.safetensors"), weights);
  expect((await cli(magnitude(out, 0.5, model))).stderr).toMatch(/cannot resume/);
  expect(existsSync(out)).toBe(false);
});

test("of runs started at once, each output is written by one, and every record is whole", async () => {
  const folder = tempFolder();
  const outs = ["a", "a", "b"].map((name) => path.join(folder, name));
  const ended = await Promise.all(outs.map((out) => cli(magnitude(out))));
  expect(ended.map(({ code }) => code).sort((a, b) => a - b)).toEqual([0, 0, 2]);
  expect(allContentsOf(folder).top).toEqual(["a", "b"]);
  expect(contentsOf(outs[0])).toEqual(contentsOf(outs[2]));
  for (const out of outs)
    expect(JSON.parse(readFileSync(path.join(out, "sparselens-run.json"), "utf8")).output.path).toBe(out);
});

test("a worker that is too busy to listen still ends with its parent", async () => {
  const folder = tempFolder();
  const worker = JSON.stringify(path.join(path.dirname(CLI), "worker.js"));
  writeFileSync(
    path.join(folder, "busy.cjs"),
    `require(${worker}); process.send(process.pid, () => { for (;;); });`,
  );
  writeFileSync(
    path.join(folder, "parent.cjs"),
    'require("child_process").fork(__dirname + "/busy.cjs").on("message", (pid) => process.send(pid));',
  );
  const parent = fork(path.join(folder, "parent.cjs"), { execArgv: [] });
  const [pid] = await once(parent, "message");
  try {
    expect(isAlive(pid)).toBe(true);
    parent.kill("SIGKILL");
    await vi.waitUntil(() => !isAlive(pid), { timeout: 20_000 });
  } finally {
    if (isAlive(pid)) process.kill(pid, "SIGKILL");
  }
});
