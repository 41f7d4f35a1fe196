import { statSync } from "node:fs";
import { expect, test } from "vitest";
import { mapValues, range } from "../../src/core/collections";
import { Random } from "../../src/core/random";
import { rowsOf, tensor } from "../../src/core/tensor";
import { readOnnx } from "../../src/formats/onnx/file";
import { add, compute, matmul } from "../../src/graph";
import { compactForms } from "../../src/jobs/output/compact";
import { silentJob } from "../../src/jobs/context";
import { exportModel } from "../../src/jobs/export";
import { prune } from "../../src/jobs/prune";
import { parameterCount } from "../../src/jobs/summaries";
import { withChanges } from "../../src/models/changes";
import { gridFactors } from "../../src/models/compact";
import { storedOf } from "../../src/models/matrix";
import { openModel } from "../../src/models/open";
import { textsOf, withExported } from "../models/export/support";
import { changesOf, newPath } from "../support/checkpoints";
import { SAMPLE } from "../support/cli";
import { expectClose, randomTensor, testRuntime } from "../support/numerics";
import { randomInputs, runModel, writeTinyModel } from "../support/tiny-models";

const runtime = await testRuntime();
const resources = { device: "cpu", threads: 1 };
const opened = async (type, sizes) => openModel(await writeTinyModel(newPath(), type, sizes));
const llama = await opened("llama", { vocab_size: 64, num_hidden_layers: 1 });
const gpt2 = await opened("gpt2", { vocab_size: 64, n_layer: 1 });

/** The model with every layer as `solve` leaves it, and the factors that it kept. */
async function solved(model, solve) {
  const [weights, factors] = [{}, {}];
  for (const [index, layer] of model.layers.entries()) {
    const { weight, kept } = await solve(layer, index);
    weights[layer.tensor] = storedOf(layer, weight, model.parameters.get(layer.tensor));
    mapValues(kept, (value, key) => (factors[`${layer.name}.${key}`] = value));
  }
  return { model: withChanges(model, changesOf(weights)), factors: changesOf(factors) };
}

async function save({ model, factors }, format, reporter = silentJob) {
  const file = newPath(`model.${format}`);
  await model.save({ format, path: file, compact: await compactForms(model, factors, format, reporter) });
  return file;
}

async function expectSameLogits(model, file) {
  const inputs = randomInputs(model, { samples: 1, tokens: 5 });
  const { logits } = await runModel(runtime, model, inputs);
  const [stock] = await withExported(runtime, file, ({ decode }) => decode(textsOf(inputs), [4, 1]));
  expectClose(stock, logits, 1e-4);
  expectClose((await runModel(runtime, await openModel(file), inputs)).logits, logits, 1e-4);
}

/** Half of the weights are pruned. Rows of 48 end in a short group. */
const onGrid =
  (bits, groupSize = 32) =>
  ({ rows, columns }, seed) => {
    const random = new Random(seed);
    const groups = Math.ceil(columns / groupSize);
    const draw = (value) => tensor([rows, groups], range(rows * groups).map(value));
    const [steps, zeroPoints] = [
      draw(() => (1 + random.below(8)) / 256),
      draw(() => random.below(2 ** bits)),
    ];
    const values = range(rows * columns).map((at) => {
      const group = Math.floor(at / columns) * groups + Math.floor((at % columns) / groupSize);
      return random.below(2) && steps.data[group] * (random.below(2 ** bits) - zeroPoints.data[group]);
    });
    return {
      weight: tensor([rows, columns], values),
      kept: gridFactors({ bits, groupSize, steps, zeroPoints }),
    };
  };

test.for([
  [2, 128, "llama"],
  [3, 16, "gpt2"],
  [4, 32, "llama"],
])("%i-bit layers in groups of %i of %s are stored as codes", async ([bits, groupSize, family]) => {
  const result = await solved({ llama, gpt2 }[family], onGrid(bits, groupSize));
  const onnx = await save(result, "onnx");
  const { nodes } = (await readOnnx(onnx)).model.graph;
  expect(nodes.filter(({ opType }) => opType === "MatMulNBits")).toHaveLength(result.model.layers.length);
  await expectSameLogits(result.model, onnx);

  const packed = await save(result, "packed");
  const reopened = await openModel(packed);
  for (const name of result.model.parameters.keys())
    expectClose(await reopened.weights.read(name), await result.model.weights.read(name), 0);
  const plain = await save({ ...result, factors: changesOf({}) }, "packed");
  expect(statSync(plain).size - statSync(packed).size).toBeGreaterThan(5000);
});

test("a low-bit ONNX file stays small when copied, and becomes floats when pruned", async () => {
  const file = await save(await solved(llama, onGrid(4)), "onnx");
  const copy = await exportModel({ model: file, out: newPath("copy.onnx"), resources }, silentJob);
  expect(copy.bytes).toBe(statSync(file).size);
  const steps = [{ method: "magnitude", target: 0.75, include: ["mlp"] }];
  const { layers, output } = await prune(
    { model: file, steps, out: newPath("b.onnx"), resources },
    silentJob,
  );
  expect(layers.filter(({ sparsity }) => sparsity === 0.75)).toHaveLength(3);
  await expectSameLogits(await openModel(output.path), output.path);
});

test.for(["llama", "gpt2"])(
  "low-rank branches of %s stay apart, and dropped rows take no room",
  async (family) => {
    const model = { llama, gpt2 }[family];
    let saving = 0;
    const result = await solved(model, async ({ rows, columns }, index) => {
      const [dropped, rank] = [[0, 5, rows][index % 3], index < 4 ? 3 : 0];
      const sparse = randomTensor([rows, columns], index, 0.1);
      for (const row of range(dropped)) rowsOf(sparse, (row * 5) % rows, ((row * 5) % rows) + 1).data.fill(0);
      saving += dropped * columns - rank * (rows + columns);
      if (rank === 0) return { weight: sparse, kept: { sparse } };
      const [left, right] = [randomTensor([rows, rank], 1, 0.3), randomTensor([rank, columns], 2, 0.3)];
      const weight = await compute(runtime, [sparse, left, right], (s, u, v) => add(s, matmul(u, v)));
      return { weight, kept: { sparse, left, right } };
    });
    const file = await save(result, "onnx");
    await expectSameLogits(result.model, file);
    expect(parameterCount(await openModel(file))).toBeLessThanOrEqual(parameterCount(model) - saving);
  },
);

test("factors that no longer give the weights are passed over, with a warning", async () => {
  const { factors } = await solved(llama, onGrid(4));
  const warnings = [];
  const file = await save({ model: llama, factors }, "onnx", { warn: (text) => warnings.push(text) });
  expect(warnings).toEqual([expect.stringMatching(/no longer give the weights of 7 layers/)]);
  await expectSameLogits(llama, file);
});

test("OATS's branches reach ONNX from the run, and from its folder afterwards", async () => {
  const steps = [{ method: "oats", target: 0.5, options: { iterations: 2 }, include: ["layers.0.mlp"] }];
  const data = { files: [SAMPLE.calibration], samples: 2, seqLen: 32 };
  const { path: model } = await opened("llama", { num_hidden_layers: 1 });
  const run = async (name) =>
    (await prune({ model, steps, data, out: newPath(name), resources }, silentJob)).output.path;
  const folder = await run("merged");
  const later = await exportModel({ model: folder, out: newPath("later.onnx"), resources }, silentJob);
  for (const file of [await run("direct.onnx"), later.path]) {
    expect((await openModel(file)).parameters.has("model.layers.0.mlp.up_proj.left")).toBe(true);
    await expectSameLogits(await openModel(folder), file);
  }
});
