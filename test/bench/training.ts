// A LoRA step and a full training step on SmolLM2, beside PyTorch.
import { availableParallelism } from "node:os";
import path from "node:path";
import { formatBytes } from "../../src/core/humanize";
import { WORKER_ENV } from "../../src/worker/client";
import { pythonPath } from "../support/python";
import { peerEnv } from "./contest";
import { measure, publishTable, smolLm2Folder } from "./support";

const [STEPS, TOKENS, RANK, THREADS] = [4, 512, 16, availableParallelism()];

async function timed(command, args, env) {
  const { stdout, bytes } = await measure(command, args, env);
  const steps = JSON.parse(stdout)
    .slice(1)
    .sort((a, b) => a - b);
  return { seconds: steps[steps.length >> 1], bytes };
}

async function main() {
  const model = await smolLm2Folder();
  const rows = [["Step", "SparseLens", "PyTorch", "Theirs / ours", "Our memory", "Theirs"]];
  for (const [kind, title] of Object.entries({ lora: "LoRA", full: "Full" })) {
    const args = [model, kind, STEPS, TOKENS, RANK, THREADS];
    const script = ["--import", "tsx", path.join(__dirname, "training-steps.ts")];
    const ours = await timed(process.execPath, [...script, ...args], { ...process.env, ...WORKER_ENV });
    const theirs = await timed(
      pythonPath(),
      [path.join(__dirname, "training.py"), ...args],
      peerEnv(THREADS),
    );
    rows.push([
      title,
      ...[ours, theirs].map(({ seconds }) => `${seconds.toFixed(2)} s`),
      `${(theirs.seconds / ours.seconds).toFixed(2)}x`,
      ...[ours, theirs].map(({ bytes }) => formatBytes(bytes)),
    ]);
  }
  publishTable("training", rows);
}

void main();
