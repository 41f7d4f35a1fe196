import { readFileSync, writeFileSync } from "node:fs";
import path from "node:path";
import { expect, test } from "vitest";
import { silentJob } from "../../src/jobs/context";
import { prune } from "../../src/jobs/prune";
import { SAMPLE } from "../support/cli";
import { judge } from "../support/python";
import { tempFolder } from "../support/shared";

/** Few steps at high rates, so that whatever a method trains really moves. */
const RUNS = [
  ["activation-norm", { repair: true }],
  ["thanos", { remove: "units" }],
  ["moonshot", { base: "osscar" }],
  ["hfprune", { steps: 2 }],
  ["acttaylor", { slope: 0.05, search: 1 }],
  ["grasprune", { steps: 3, learningRate: 0.2, rescaleSteps: 2 }],
  ["policy-gradient", { steps: 2 }],
  ["policy-gradient", { steps: 2, units: "blocks" }],
  ["dress", { steps: 2, recoverySteps: 2 }],
  ["loraprune", { steps: 3 }],
];

test("every structured method's output loads in transformers, smaller or padded, with our perplexity", async () => {
  const folder = tempFolder();
  const text = path.join(folder, "test.txt");
  writeFileSync(text, readFileSync(SAMPLE.test, "utf8").slice(0, 5000));
  const windows = { samples: 4, seqLen: 64 };

  const records = [];
  for (const [index, [method, options]] of RUNS.entries()) {
    const request = {
      model: SAMPLE.model,
      steps: [{ method, target: 0.2, options }],
      data: { files: [SAMPLE.calibration], samples: 8, seqLen: 32 },
      evaluation: { files: [text], ...windows },
      out: path.join(folder, `${index}-${method}`),
      latency: false,
      resources: { device: "cpu", threads: 1 },
    };
    records.push(await prune(request, silentJob));
  }

  const verdicts = await judge(
    "smollm2.py",
    records.map(({ output }) => ({ folder: output.path, text, ...windows })),
  );
  for (const [index, { input, output, evaluation, structure }] of records.entries()) {
    expect(verdicts[index].faults, output.path).toEqual([]);
    expect(Math.abs(evaluation.after.perplexity / verdicts[index].perplexity - 1), output.path).toBeLessThan(
      1e-3,
    );
    expect(structure.parameters / input.parameters, output.path).toBeLessThan(0.87);
    expect(output.parameters, output.path).toBe(structure.parameters + structure.padding.parameters);
  }
});
