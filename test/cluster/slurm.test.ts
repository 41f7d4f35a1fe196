import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import path from "node:path";
import { expect, test } from "vitest";
import { isLock } from "../../src/core/lock";
import { silentJob } from "../../src/jobs/context";
import { prune } from "../../src/jobs/prune";
import { readRunRecord } from "../../src/jobs/run-record";
import { SAMPLE } from "../support/cli";
import { tempFolder } from "../support/shared";
import { writeTinyModel } from "../support/tiny-models";
import { eventually, startSlurm } from "./support";

const slurm = await startSlurm();
const model = await writeTinyModel(tempFolder());
const statesOf = ({ tasks }) => tasks.map(({ state }) => state);

function writeRecipe(content, folder = tempFolder()) {
  const recipe = path.join(folder, "tiny.sparselens.yaml");
  const steps = [{ method: "magnitude", sparsity: [0.25, 0.5] }];
  writeFileSync(recipe, JSON.stringify({ version: 1, model, output: "out", steps, ...content }));
  return recipe;
}

test("a sweep runs as an array with the recipe's resources, and its values stay text", async () => {
  const awkward = `it's "a" $(touch ran) \`touch ran\` %j;\n#SBATCH --hold`;
  const folder = path.join(tempFolder(), awkward);
  mkdirSync(folder);
  const asked = {
    partition: "other",
    gpus: 1,
    time: "1:30:00",
    memory: "3G",
    cpus: 1,
    account: "a'b $(touch ran)",
  };
  const recipe = writeRecipe({ output: awkward, slurm: asked, resources: { device: "cpu" } }, folder);

  const { job, tasks } = await slurm.json("run", recipe, "--slurm");
  const [granted] = (
    await slurm.output("squeue", "-h", "-t", "all", "-j", job, "-o", "%P|%b|%l|%m|%c|%a")
  ).split("\n");
  expect(granted).toMatch(/^other\|gres.gpu:1\|1:30:00\|3G\|1\|a'b \$\(touch ran\)$/);
  await slurm.drained();

  expect(statesOf(await slurm.json("slurm", "status", recipe))).toEqual(["finished", "finished"]);
  expect(readFileSync(tasks[1].log, "utf8")).toContain("Task 1 on localhost");
  const everything = [folder, slurm.folder].flatMap((top) => readdirSync(top, { recursive: true }));
  expect(everything.filter((file) => path.basename(file) === "ran")).toEqual([]);

  // A local run of the recipe takes them for its own.
  const { runs } = await slurm.json("run", recipe);
  expect(runs).toEqual(await Promise.all(tasks.map(({ record }) => readRunRecord(record))));
  expect(runs.map(({ output, sparsity }) => [output.path, sparsity])).toEqual([
    [path.join(folder, `${awkward}-25pct`), 0.25],
    [path.join(folder, `${awkward}-50pct`), 0.5],
  ]);
  expect((await slurm.cli("run", recipe, "--slurm")).stdout).toContain("nothing was submitted");
});

test("what Slurm refuses is bad input, and leaves no submission", async () => {
  const recipe = writeRecipe({ slurm: { partition: "main\n--hold $(touch ran)" } });
  expect(await slurm.cli("run", recipe, "--slurm")).toMatchObject({
    code: 2,
    stderr: expect.stringMatching(/sbatch failed: invalid partition/),
  });
  expect((await slurm.cli("slurm", "status", recipe)).stderr).toContain("Nothing has been submitted");
});

test("a waiting job blocks a second submission until it is cancelled, and other jobs are spared", async () => {
  const other = await slurm.output("sbatch", "--parsable", "--partition=closed", "--wrap=true");
  const recipe = writeRecipe({ slurm: { partition: "closed" } });
  await slurm.json("run", recipe, "--slurm");
  expect(await slurm.cli("run", recipe, "--slurm")).toMatchObject({
    code: 2,
    stderr: expect.stringMatching(/already on Slurm.*2 waiting/),
  });
  expect((await slurm.cli("slurm", "cancel", recipe)).stdout).toMatch(/2 cancelled[^]*To resume the rest/);
  expect(await slurm.output("squeue", "-h", "-o", "%i")).toBe(other);
  await slurm.output("scancel", other);
});

test("a task that was given a GPU fails without CUDA, and its status says why", async () => {
  const steps = [{ method: "magnitude", sparsity: 0.5 }];
  const recipe = writeRecipe({ steps, slurm: { gpus: 1 }, resources: { deviceMemory: 1 } });
  await slurm.json("run", recipe, "--slurm");
  await slurm.drained();
  expect((await slurm.json("slurm", "status", recipe)).tasks).toMatchObject([
    { state: "failed", detail: expect.stringContaining("cuda device") },
  ]);
});

test("a requeued task resumes, past the lock that another node left", async () => {
  const recipe = writeRecipe({
    model: await writeTinyModel(tempFolder(), "llama", { num_hidden_layers: 16 }),
    steps: [{ method: "sparsegpt", sparsity: 0.5 }],
    calibration: { files: SAMPLE.calibration, samples: 8, seqLen: 32 },
    resources: { device: "cpu", threads: 1 },
  });
  const { job, tasks } = await slurm.json("run", recipe, "--slurm");
  const inWorkspace = (name) => path.join(`${tasks[0].output}.sparselens-partial`, name);
  const firstBlock = inWorkspace("step-0-stage-1.json");
  await eventually(() => expect(existsSync(firstBlock)).toBe(true), 5);
  const lock = readdirSync(inWorkspace("")).find(isLock);
  process.kill(Number(lock.split("@")[2]), "SIGSTOP");
  renameSync(inWorkspace(lock), inWorkspace(lock.replace("localhost", "another-node")));
  // A mark that reaches the record only if this block's work is taken up again.
  const saved = JSON.parse(readFileSync(firstBlock, "utf8"));
  writeFileSync(firstBlock, JSON.stringify({ ...saved, warnings: ["From before the requeue."] }));

  await slurm.output("scontrol", "requeue", `${job}_0`);
  await eventually(async () => expect(await slurm.output("squeue", "-h", "-o", "%T")).toBe("PENDING"));
  expect(statesOf(await slurm.json("slurm", "status", recipe))).toEqual(["waiting"]);
  // Slurm would hold it back for two minutes.
  await slurm.output("scontrol", "update", `JobId=${job}_0`, "StartTime=now+2");
  await slurm.drained();

  expect(readFileSync(tasks[0].log, "utf8").match(/^Task 0 on/gm)).toHaveLength(2);
  const record = await readRunRecord(tasks[0].record);
  expect(record.warnings).toContain("From before the requeue.");
  const unbroken = await prune({ ...record.request, out: path.join(tempFolder(), "out") }, silentJob);
  const [resumed, expected] = [record, unbroken].map(({ output }) =>
    readFileSync(path.join(output.path, "model.safetensors")),
  );
  expect(resumed.equals(expected)).toBe(true);
});
