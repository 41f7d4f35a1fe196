import path from "node:path";
import { expect, test } from "vitest";
import { silentJob } from "../../src/jobs/context";
import { front } from "../../src/jobs/front";
import { prune } from "../../src/jobs/prune";
import { SAMPLE } from "../support/cli";
import { tempFolder } from "../support/shared";

const resources = { device: "cpu", threads: 1 };
const run = (model, step, more) =>
  prune({ model, steps: [step], resources, out: path.join(tempFolder(), "out"), ...more }, silentJob);
const blend = { method: "mosp-blend", options: { preference: "0.2,0.8" } };

test("an exported blend needs no data, and scores as the front said", async () => {
  const data = { files: [SAMPLE.calibration, SAMPLE.test], samples: 16, seqLen: 64 };
  const { output } = await run(
    SAMPLE.model,
    { method: "mosp", target: "2:4", include: ["layers.0"] },
    { data, precision: "float32" },
  );
  const preferences = [
    [0.5, 0.5],
    [0.2, 0.8],
  ];
  const { points } = await front({ model: output.path, preferences, samples: 4, resources }, silentJob);
  const { evaluation, layers } = await run(output.path, blend, {
    evaluation: { files: [SAMPLE.test], samples: 4, seqLen: 64 },
  });
  expect([evaluation.before.perplexity, evaluation.after.perplexity]).toEqual(
    points.map(({ scores }) => scores[1]),
  );
  expect(evaluation.after.perplexity).not.toBe(evaluation.before.perplexity);
  expect(layers.slice(0, 7).map(({ sparsity }) => sparsity)).toEqual(Array(7).fill(0.5));
});

test("a blend of any other model is refused", async () => {
  await expect(run(SAMPLE.model, blend)).rejects.toThrow(/starts from the output of a mosp run/);
});
