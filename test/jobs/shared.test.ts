import { readFileSync } from "node:fs";
import path from "node:path";
import { afterEach, expect, test, vi } from "vitest";
import { silentJob } from "../../src/jobs/context";
import { prune } from "../../src/jobs/prune";
import { Shared } from "../../src/jobs/prune/shared";
import { Runtime } from "../../src/runtime/runtime";
import { SAMPLE } from "../support/cli";
import { tempFolder } from "../support/shared";

afterEach(() => vi.restoreAllMocks());

const data = { files: [SAMPLE.calibration], samples: 4, seqLen: 32 };

/** What a run on two of the sample's blocks gave, and how many graphs it ran. */
async function outcome({ step, ...more }, shared) {
  const run = vi.spyOn(Runtime.prototype, "run").mockClear();
  const steps = [{ method: "sparsegpt", target: 0.5, include: ["layers.1", "layers.2"], ...step }];
  const [resources, out] = [{ device: "cpu", threads: 1 }, path.join(tempFolder(), "out")];
  const { layers } = await prune(
    { model: SAMPLE.model, steps, data, resources, out, ...more },
    silentJob,
    shared,
  );
  const bytes = readFileSync(path.join(out, "model.safetensors")).toString("base64");
  return { results: { bytes, layers }, graphs: run.mock.calls.length };
}

test("a sweep's runs give the bytes and figures that each gives alone, with less work only where that is exact", async () => {
  const sweep = Shared.forSweep();
  await outcome({}, sweep);
  for (const [variant, saves] of [
    [{ step: { target: "2:4" } }, true],
    [{ step: { method: "wanda" } }, false],
    [{ step: { method: "wanda", target: 0.7 } }, true],
    [{ step: { include: ["layers.2"] } }, false],
    [{ data: { ...data, seed: 1 } }, false],
  ]) {
    const [together, alone] = [await outcome(variant, sweep), await outcome(variant)];
    expect(together.results).toEqual(alone.results);
    expect(Math.sign(alone.graphs - together.graphs)).toBe(Number(saves));
  }
});

test("a result too large to keep is worked out again", async () => {
  const [sweep, work] = [Shared.forSweep(), vi.fn(async () => 1)];
  for (const bytes of [1e9, 1e9, 1, 1]) await sweep.once("statistics", work, bytes);
  expect(work).toHaveBeenCalledTimes(3);
});
