import { expect, test } from "vitest";
import { tensor } from "../../src/core/tensor";
import * as g from "../../src/graph";
import { emit } from "../../src/graph/emit";
import { expectClose, randomTensor, testRuntime } from "../support/numerics";

const runtime = await testRuntime();
const matrix = { dtype: "float32", shape: [2, 2] };

test("computes a formula", async () => {
  const a = tensor([2, 2], [1, 2, 3, 4]);
  const result = await g.compute(runtime, [a], (a) => g.add(g.matmul(a, a, { transposeB: true }), 1));
  expect([...result.data]).toEqual([6, 12, 12, 26]);
});

test("graphs that differ only in input names are the same graph", () => {
  const graphOf = (name) => emit([g.relu(g.input(name, matrix))], { shortcuts: true }).graph;
  expect(graphOf("layers.0")).toEqual(graphOf("layers.1"));
});

test("a shortcut is taken only when it saves the long way", () => {
  const x = g.input("x", matrix);
  const inner = g.neg(x);
  const y = g.withShortcut(g.maximum(x, inner), { expr: g.abs(x), bypasses: inner });
  const operators = (outputs, shortcuts) =>
    emit(outputs, { shortcuts }).graph.nodes.map((node) => node.opType);
  expect(operators([y], true)).toEqual(["Abs", "Identity"]);
  expect(operators([y], false)).not.toContain("Abs");
  expect(operators([y, inner], true)).not.toContain("Abs");
});

test("a convolution is its weight times its patches", async () => {
  const options = { strides: [2, 1], pads: [1, 0, 2, 1], dilations: [1, 2] };
  const operands = [randomTensor([2, 3, 7, 6], 1), randomTensor([4, 3, 3, 2], 2)];
  const direct = await g.compute(runtime, operands, (x, w) => g.conv(x, w, options));
  const unfolded = await g.compute(runtime, operands, (x, w) =>
    g.matmul(g.reshape(w, [4, 18]), g.reshape(g.patches(x, [3, 2], options), [2, 18, -1])),
  );
  expectClose(unfolded, direct);
});

test("a feed of the wrong shape is named", async () => {
  const program = new g.Program(runtime, [g.relu(g.input("x", matrix))]);
  await expect(program.run({ x: randomTensor([3]) })).rejects.toThrow("x must be float32 [2, 2]");
});
