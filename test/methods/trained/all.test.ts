import { afterEach, describe, expect, test, vi } from "vitest";
import { TRAINED_METHODS } from "../../../src/methods/trained";
import { holdBack } from "../../../src/methods/trained/common/hold-back";
import { meanLoss } from "../../../src/training";
import { testRuntime } from "../../support/numerics";
import { tempFolder } from "../../support/shared";
import { randomDataset, tinyModel } from "../../support/tiny-models";
import { convNet, images } from "../../training/support";
import { mostKept, runner } from "./support";

const runtime = await testRuntime();
const run = runner(runtime, tempFolder());
const findMethod = (id) => TRAINED_METHODS.find((method) => method.id === id);
afterEach(() => vi.restoreAllMocks());

// GPT-2 stores its matrices transposed. Its last layer is left out of every run.
const dense = tinyModel("gpt2");
const data = randomDataset(dense, { samples: 6, tokens: 8 });
const layers = dense.layers.slice(0, -1);
const { model: pruned } = await run(
  findMethod("ast"),
  { model: dense, data, target: "2:4" },
  { steps: 0, validation: 0 },
);

describe.each([
  ["sp-lora", undefined, { rank: 2 }],
  ["proxsparse", "2:4", { learningRate: 0.5 }],
  ["ast", "2:4", { refresh: 2, learningRate: 0.05, slorb: true }],
  ["losparse", 0.5, {}],
  ["joint", 0.5, { mask: "learned" }],
])("%s", async (id, target, chosen) => {
  const method = findMethod(id);
  const problem = { model: target ? dense : pruned, data, target, layers };
  const options = { steps: 5, batchSize: 2, validation: 0.3, ...chosen };
  const whole = await run(method, problem, options);

  test("resumes to the same bytes, curves and figures without repeating a step", async () => {
    // Each look at the clock finds that a save is due.
    let now = 0;
    vi.spyOn(performance, "now").mockImplementation(() => (now += 1e6));
    const scratch = tempFolder();
    const stopAt = id === "joint" ? 8 : 3;
    const cancel = (_, done, total) => {
      if (done === stopAt && total % 5 === 0) throw new Error("Cancelled.");
    };
    await expect(run(method, { ...problem, scratch, progress: cancel }, options)).rejects.toThrow(
      "Cancelled.",
    );
    const seen = [];
    const progress = (_, done, total) => total % 5 === 0 && seen.push(done);
    const resumed = await run(method, { ...problem, scratch, progress }, options);
    expect(seen).toContain(stopAt);
    expect(seen).not.toContain(stopAt - 1);
    for (const part of ["written", "factors", "curves", "details", "layerDetails"])
      expect(resumed[part]).toEqual(whole[part]);
  });

  test("plots both losses, and leaves alone the layer that it was not given", () => {
    const series = new Set(whole.curves.map((point) => point.series.replace(/^\S+ /, "")));
    expect(series).toEqual(new Set(["loss", "held-out loss"]));
    expect(dense.layers.filter(({ tensor }) => whole.written.has(tensor))).toEqual(layers);
  });

  if (id !== "joint") {
    test("reports the held-out loss of the model that it writes", async () => {
      const { heldOut } = holdBack({ data, seed: 0 }, options.validation);
      const loss = await meanLoss({ model: whole.model, data: heldOut, runtime, batchSize: 2 });
      expect(whole.details.heldOutLoss.after).toBeCloseTo(loss, 5);
    });
  }

  if (id !== "losparse" && id !== "joint") {
    test("keeps two of every four inputs", () => {
      for (const layer of layers)
        expect(mostKept(whole.factors.get(layer)?.sparse ?? whole.matrix(layer), 4)).toBe(2);
    });
  }
});

test.each(["ast", "losparse"])("%s compresses convolutions without labels", async (id) => {
  const problem = { model: convNet(), data: images(8, { labelled: false }), target: 0.5 };
  const { matrix, details } = await run(findMethod(id), problem, { steps: 2, batchSize: 2 });
  const weights = problem.model.layers.flatMap((layer) => [...matrix(layer).data]);
  const removed = details.compression ?? weights.filter((value) => value === 0).length / weights.length;
  expect(weights.every(Number.isFinite)).toBe(true);
  expect(removed).toBeGreaterThan(0.45);
});

test("one sample cannot be both trained on and held back", async () => {
  const problem = { model: convNet(), data: images(1), target: 0.5 };
  await expect(run(findMethod("ast"), problem)).rejects.toThrow("none is left to train on");
});

test("training that makes the model worse is reported", async () => {
  const problem = { model: dense, data, target: "2:4", layers };
  const { warnings } = await run(findMethod("ast"), problem, {
    steps: 2,
    batchSize: 2,
    validation: 0.3,
    learningRate: 3,
    alsoTrain: "everything",
  });
  expect(warnings).toEqual([expect.stringContaining("Lower learningRate")]);
});
