import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import path from "node:path";
import { expect, test } from "vitest";
import { tensorOf } from "../../src/core/tensor";
import { silentJob } from "../../src/jobs/context";
import { prune } from "../../src/jobs/prune";
import { architectureOf } from "../../src/models/families/registry";
import { npzOf } from "../support/arrays";
import { expectRefusal, fileOf, newPath } from "../support/checkpoints";
import { randomWeights, tinyConfig, writeModelFolder } from "../support/tiny-models";

// Ways in which a whole run can go wrong without saying so.

const idsFile = (ids) => fileOf("ids.npz", npzOf({ input_ids: tensorOf("int32", [1, ids.length], ids) }));
const VARIED = { files: [idsFile([2, 3, 5, 7, 11, 13, 17, 19])], samples: 1 };
const REPEATED = { files: [idsFile(Array(8).fill(5))], samples: 1 };

function modelOf(type, alter = (_weights) => {}) {
  const config = tinyConfig(type, { num_hidden_layers: 1 });
  const weights = randomWeights(architectureOf(config), 0);
  alter(weights);
  return writeModelFolder(newPath("model"), config, weights);
}

const run = async (model, step, more = {}, reporter = {}) =>
  prune(
    { model: await model, steps: [step], data: VARIED, out: newPath(), resources: { threads: 1 }, ...more },
    { ...silentJob, ...reporter },
  );

test.each([VARIED, REPEATED])(
  "with fewer tokens than columns, the damping is raised and recorded, and the method is kept (%#)",
  async (data) => {
    const step = { method: "sparsegpt", target: 0.5, options: { damping: 0 } };
    const { layers, warnings, sparsity } = await run(modelOf("llama"), step, { data });
    expect(sparsity).toBe(0.5);
    for (const { name, details } of layers) {
      expect(details.damping).toBeGreaterThan(0);
      expect(details.fallback).toBeUndefined();
      expect(warnings.join("\n")).toMatch(new RegExp(`${name}: .* so ${details.damping} was used`));
    }
  },
);

test.each(["wanda", "sparsegpt"])(
  "%s reports an expert that saw no token, and does not zero it",
  async (method) => {
    const { layers, warnings } = await run(modelOf("mixtral"), { method, target: 0.5 }, { data: REPEATED });
    const unused = layers.filter(({ tokens }) => tokens === 0);
    expect(unused.length).toBeGreaterThan(0);
    for (const { name, sparsity } of unused) {
      expect(sparsity).toBe(0.5);
      expect(warnings.join("\n")).toContain(`${name}: Calibration gave it no input`);
    }
  },
);

const scalingMlp = (factor) => (weights) => {
  for (const role of ["gate", "up"]) {
    const { data } = weights.get(`model.layers.0.mlp.${role}_proj.weight`);
    data.set(data.map((value) => value * factor));
  }
};

test("activations beyond float16's range do no harm to a float16 model", async () => {
  const half = await run(
    modelOf("llama", scalingMlp(1000)),
    { method: "magnitude", target: 0.1 },
    { precision: "float16" },
  );
  const { layers, sparsity } = await run(half.output.path, { method: "sparsegpt", target: 0.5 });
  const { gramTrace, shape } = layers.find(({ role }) => role === "down_proj");
  expect(Math.sqrt(gramTrace / shape[1])).toBeGreaterThan(65_504);
  expect(sparsity).toBe(0.5);
});

test("the first layer whose inputs overflow float32 is named", () =>
  expectRefusal(
    () => run(modelOf("llama", scalingMlp(1e25)), { method: "sparsegpt", target: 0.5 }),
    /inputs of model\.layers\.0\.mlp\.down_proj are NaN or infinite/,
  ));

test("before any work, a run says which device it took and why, and that zeros save nothing", async () => {
  const said = [];
  const reporter = { info: (message) => said.push(message), progress: () => said.push("work") };
  const { device } = await run(modelOf("llama"), { method: "magnitude", target: 0.5 }, {}, reporter);
  expect(device.reason).toMatch(/^CUDA (passed|is not available: .*\.so)/);
  expect(said.slice(0, 3)).toEqual([
    `Running on ${device.device} (${device.reason}).`,
    expect.stringMatching(/^Zeros alone make a model neither smaller nor faster: expect \d/),
    "work",
  ]);
});

test("a pruned checkpoint's config gains no key, such as the sparsity_config that vLLM refuses", async () => {
  const model = await modelOf("llama");
  const { output } = await run(model, { method: "magnitude", target: "2:4" });
  const configOf = (folder) => readFileSync(path.join(folder, "config.json"), "utf8");
  expect(configOf(output.path)).toBe(configOf(model));
});

test("a score is recorded with the dense model's, the text's hash and the window", async () => {
  const { evaluation } = await run(
    modelOf("llama"),
    { method: "magnitude", target: 0.5 },
    { evaluation: VARIED, latency: false },
  );
  const sha256 = createHash("sha256").update(readFileSync(VARIED.files[0])).digest("hex");
  expect(evaluation.data).toMatchObject({ files: [{ sha256 }], seqLen: 8 });
  expect(evaluation.before.perplexity).not.toBe(evaluation.after.perplexity);
});
