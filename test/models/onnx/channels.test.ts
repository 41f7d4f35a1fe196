import fc from "fast-check";
import { expect, test } from "vitest";
import { range } from "../../../src/core/collections";
import { Random } from "../../../src/core/random";
import { tensor } from "../../../src/core/tensor";
import { withChanges } from "../../../src/models/changes";
import { openModel } from "../../../src/models/open";
import { foldedGates, gateFor, removeUnits } from "../../../src/models/structure";
import { newPath } from "../../support/checkpoints";
import { expectClose, randomTensor, testRuntime } from "../../support/numerics";
import { int64, runFile, writeGraph } from "../../support/onnx";
import { runModel } from "../../support/tiny-models";

const runtime = await testRuntime();
const same = { pads: [1, 1, 1, 1] };
const positive = (count) =>
  tensor(
    [count],
    Float32Array.from(range(count), (at) => 0.5 + at),
  );
const sizesOf = ({ layers }) =>
  layers.map(({ name, rows, columns, groups }) => [name, rows, columns, groups]);
const image = { input: [-1, 2, 4, 4], output: [-1, 3] };

/** Each graph, and the number of channels in each set that can be cut. */
const GRAPHS = {
  "a residual block with batch norm": [
    [6, 5],
    [
      ["a = Conv x w1 b1", same],
      "r = Relu a",
      ["c = Conv r w2", same],
      "n = BatchNormalization c gain shift mean variance",
      "s = Sigmoid n",
      ["d = Conv s w3", same],
      "e = Add d r",
      "p = GlobalAveragePool e",
      "f = Flatten p",
      ["y = Gemm f head bias", { transB: 1 }],
    ],
    { w1: [6, 2, 3, 3], b1: [6], w2: [5, 6, 3, 3], w3: [6, 5, 3, 3], head: [3, 6], bias: [3] },
    { gain: [5], shift: [5], mean: [5], variance: positive(5) },
  ],
  "a depthwise convolution with squeeze and excitation": [
    [6, 3],
    [
      "a = Conv x w1",
      ["d = Conv a w2 b2", { ...same, group: 6 }],
      ["p = ReduceMean d", { axes: [2, 3] }],
      "q = Conv p w3",
      "r = Relu q",
      "e = Conv r w4",
      "g = Sigmoid e",
      "m = Mul d g",
      ["f = ReduceMean m", { axes: [-1, -2], keepdims: 0 }],
      "y = Gemm f head",
    ],
    { w1: [6, 2, 1, 1], w2: [6, 1, 3, 3], b2: [6], w3: [3, 6, 1, 1], w4: [6, 3, 1, 1], head: [6, 3] },
  ],
  "joined branches, flattened to a stated length": [
    [3, 4, 7],
    [
      "a = Conv x w1",
      "b = Conv x w2",
      ["j = Concat a b", { axis: 1 }],
      "k = Add j offsets",
      ["p = MaxPool k", { kernel_shape: [2, 2], strides: [2, 2] }],
      "f = Reshape p flat",
      "h = MatMul f w3",
      "i = Add h b3",
      "r = Tanh i",
      "y = MatMul r head",
    ],
    {
      w1: [3, 2, 1, 1],
      w2: [4, 2, 1, 1],
      offsets: [7, 1, 1],
      flat: int64(-1, 28),
      w3: [28, 7],
      b3: [7],
      head: [7, 3],
    },
  ],
  "a network with one output": [
    [5],
    [
      "p = GlobalMaxPool x",
      "f = Flatten p",
      "h = MatMul f w",
      "r = Relu h",
      "o = MatMul r head",
      "y = Add o three",
    ],
    { w: [2, 5], head: [5, 1], three: [3] },
  ],
  "a softmax over channels, a shared weight and a grouped convolution": [
    [5],
    [
      "a = Conv x w1",
      ["s = Softmax a", { axis: 1 }],
      "b = Conv s shared",
      "c = Conv b shared",
      "d = Conv c w2",
      ["e = Conv d w3", { group: 2 }],
      "f = Conv e w4",
      "p = GlobalMaxPool f",
      "size = Shape p",
      "batch = Gather size zero",
      ["flat = Concat batch rest", { axis: 0 }],
      "q = Reshape p flat",
      "y = Gemm q head",
    ],
    {
      w1: [4, 2, 1, 1],
      shared: [4, 4, 1, 1],
      w2: [4, 4, 1, 1],
      w3: [4, 2, 1, 1],
      w4: [5, 4, 1, 1],
      head: [5, 3],
    },
    { zero: int64(0), rest: int64(-1) },
  ],
};

test.for(Object.keys(GRAPHS))("in %s, the sliced file computes what the masked one does", async (name) => {
  const [counts, nodes, ...tensors] = GRAPHS[name];
  const model = await openModel(writeGraph({ ...image, nodes, tensors: Object.assign({}, ...tensors) }));
  expect(model.couplings().map(({ count }) => count)).toEqual(counts);
  const x = randomTensor([2, 2, 4, 4]);
  const outputOf = async (saved) => {
    const path = newPath("model.onnx");
    await saved.save({ format: "onnx", path });
    return { path, y: (await runFile(runtime, path, { x })).y };
  };
  const randomCut = (from, random) =>
    new Map(
      from.couplings().map((coupling) => {
        const kept = random.permutation(coupling.count).slice(0, 1 + random.below(coupling.count));
        return [coupling, [...kept].sort((a, b) => a - b)];
      }),
    );

  const property = fc.asyncProperty(fc.nat(), async (seed) => {
    const random = new Random(seed);
    // The second cut is of a model that exists only in memory.
    for (let [round, whole] = [0, model]; round < 2; round++) {
      const cut = randomCut(whole, random);
      const gates = new Map([...cut].map(([coupling, kept]) => [coupling, gateFor(coupling, kept).data]));
      const masked = await outputOf(withChanges(whole, foldedGates(whole, gates)));
      whole = removeUnits(whole, cut);
      const sliced = await outputOf(whole);
      expectClose(sliced.y, masked.y);
      expectClose((await runModel(runtime, whole, { x })).logits, masked.y);
      expect(sizesOf(await openModel(sliced.path))).toEqual(sizesOf(whole));
    }
  });
  await fc.assert(property, { seed: 6, numRuns: 3 });
});
