import fc from "fast-check";
import { expect, test } from "vitest";
import { UserError } from "../../src/core/errors";
import { tensor, tensorOf } from "../../src/core/tensor";
import * as g from "../../src/graph";
import { expectClose, randomTensor, testRuntime } from "../support/numerics";

const runtime = await testRuntime();
const indices = (shape, values) => g.constant(tensorOf("int32", shape, values));
const positive = (x) => g.add(g.square(x), 0.5);
const operatorsOf = (exprs) => g.dependencies(exprs).map(({ op }) => op);

/** Distinct values at least `gap / 2` from zero and `gap` from each other, so that small steps cross no kink. */
function spacedTensor(shape, seed) {
  const { data } = randomTensor(shape, seed);
  const sorted = data.toSorted();
  const gap = 3 / data.length;
  return tensor(
    shape,
    data.map((value) => (sorted.indexOf(value) - (data.length >> 1) + 0.3 + 0.2 * seed) * gap),
  );
}

/** Checks the gradient, the Hessian-vector product and the tangent against five-point central differences. */
async function expectDerivatives(formula, shapes, step = 0.01) {
  const values = shapes.map(spacedTensor);
  const xs = values.map((value, index) => g.input(`x${index}`, value));
  const y = formula(...xs);
  const loss = g.sum(g.mul(g.sin(g.mul(y, 0.3)), g.constant(randomTensor(y.shape, 9))));
  const first = g.gradients(loss, xs);

  for (const [moved, x] of xs.entries()) {
    const direction = randomTensor(x.shape, 20 + moved);
    direction.data.set(direction.data.map(Math.tanh));
    const v = g.constant(direction);
    const slope = g.sum(g.mul(first[moved], v));
    const second = g.gradients(slope, xs);
    const tangent = g.tangents([y], [[x, v]])[0] ?? g.filled(y, 0);
    const program = new g.Program(runtime, [y, loss, slope, tangent, ...first, ...second]);
    const runs = [];
    for (const multiple of [0, -2, -1, 1, 2]) {
      const data = values[moved].data.map((value, i) => value + multiple * step * direction.data[i]);
      const feeds = values.with(moved, tensor(x.shape, data)).map((value, index) => [`x${index}`, value]);
      runs.push(await program.run(Object.fromEntries(feeds)));
    }
    const expectRate = (derivative, of) => {
      const [a, b, c, d] = runs.slice(1).map((run) => run.get(of).data);
      const numeric = a.map((_, i) => (a[i] - 8 * b[i] + 8 * c[i] - d[i]) / (12 * step));
      const exact = runs[0].get(derivative);
      expect(exact.shape).toEqual(of.shape);
      // The second term is float32's rounding of the differenced values.
      const largest = (list) => Math.max(...list.map(Math.abs));
      const allowed = 1e-3 * largest(numeric) + (5e-7 * Math.max(1, largest(a))) / step;
      expect(largest(numeric.map((value, i) => value - exact.data[i]))).toBeLessThanOrEqual(allowed);
    };
    expectRate(slope, loss);
    expectRate(tangent, y);
    second.forEach((product, index) => expectRate(product, first[index]));
  }
}

const UNARY = ["neg", "abs", "exp", "tanh", "sigmoid", "relu", "erf", "softplus", "sin", "cos"];
const BINARY = ["add", "sub", "mul", "maximum", "minimum"];
const casesOf = (names, ...shapes) =>
  Object.fromEntries(names.map((name) => [name, [Reflect.get(g, name), ...shapes]]));

// prettier-ignore
const CASES = {
  ...casesOf(UNARY, [2, 3]),
  ...casesOf(BINARY, [2, 1, 3], [2, 3]),
  log: [(x) => g.log(positive(x)), [5]],
  sqrt: [(x) => g.sqrt(positive(x)), [5]],
  steps: [(x) => g.mul(x, g.add(g.sign(x), g.add(g.floor(x), g.round(x)))), [6]],
  cast: [(x) => g.cast(g.square(g.cast(x, "float64")), "float32"), [5]],
  div: [(a, b) => g.div(a, positive(b)), [2, 3], [2, 1]],
  pow: [(a, b) => g.pow(positive(a), b), [2, 3], [3]],
  "pow of a negative base": [(x) => g.pow(x, 3), [6]],
  where: [(a, b) => g.where(g.greater(a, 0), a, b), [2, 3], [3]],
  matmul: [g.matmul, [2, 3], [3, 4]],
  "matmul Aᵀ": [(a, b) => g.matmul(a, b, { transposeA: true }), [2, 3, 2], [3, 4]],
  "matmul Bᵀ": [(a, b) => g.matmul(a, b, { transposeB: true }), [2, 2, 3], [4, 3]],
  "matmul Aᵀ Bᵀ": [(a, b) => g.matmul(a, b, { transposeA: true, transposeB: true }), [3, 2], [4, 3]],
  "matmul, broadcast": [g.matmul, [2, 1, 2, 3], [3, 3, 2]],
  sum: [(x) => g.sum(x, [0, 2]), [2, 3, 2]],
  mean: [(x) => g.mean(x, 1, { keepAxes: true }), [2, 3, 2]],
  max: [(x) => g.max(x, 1), [2, 3, 2]],
  cumSum: [(x) => g.mul(g.cumSum(x, 1), g.cumSum(x, 0, { reverse: true })), [2, 3]],
  softmax: [(x) => g.softmax(x, 0), [3, 2]],
  logSoftmax: [(x) => g.logSoftmax(x), [2, 3]],
  "reshape and expand": [(x) => g.expand(g.reshape(x, [3, 1, 2]), [2, 3, 4, 2]), [2, 3]],
  transpose: [(x) => g.transpose(x, [1, 2, 0]), [2, 3, 4]],
  pad: [(x) => g.pad(x, [1, 0], [2, 1]), [2, 3]],
  concat: [(a, b) => g.concat([a, b, a], 1), [2, 3], [2, 1]],
  "adjoining slices": [(x) => g.concat(g.split(x, 1, [1, 2, 1]).reverse(), 1), [2, 5]],
  "overlapping slices": [(x) => g.mul(g.mul(g.slice(x, 1, 0, 2), g.slice(x, 1, 1, 3)), g.slice(x, 1, 2)), [2, 4]],
  gather: [(x) => g.gather(x, indices([2, 2], [2, 0, 2, -1]), 1), [2, 4, 2]],
  "gather of one": [(x) => g.gather(x, indices([], [1])), [3, 2]],
  gatherElements: [(x) => g.gatherElements(x, indices([2, 2], [1, 1, 0, 2]), 1), [2, 3]],
  "top entries": [(x) => g.gatherElements(x, g.topIndices(x, 2), 1), [2, 4]],
  scatterAdd: [(a, b) => g.scatterAdd(a, indices([2, 2], [1, 1, 0, 2]), b, 1), [2, 3], [2, 2]],
  "conv, depthwise": [(x, w) => g.conv(x, w, { groups: 3, pads: [3, 0] }), [2, 3, 5], [3, 1, 4]],
  "conv, 1 by 1": [(x, w) => g.conv(x, w, { strides: [2, 2] }), [2, 3, 4, 4], [2, 3, 1, 1]],
  convTranspose: [
    (x, w) => g.convTranspose(x, w, { strides: [2, 1], pads: [1, 0, 0, 1], outputPadding: [1, 0], groups: 2 }),
    [2, 4, 3, 3], [4, 1, 3, 2],
  ],
  "convTranspose, 1-D": [(x, w) => g.convTranspose(x, w, { dilations: [2] }), [2, 2, 3], [2, 3, 2]],
  patches: [(x) => g.patches(x, [2, 2], { pads: [1, 0, 0, 1] }), [1, 2, 3, 3]],
  averagePool: [(x) => g.averagePool(x, [3, 2], { strides: [2, 2], pads: [1, 1, 1, 0] }), [2, 2, 4, 4]],
  "averagePool, counting padding": [(x) => g.averagePool(x, [3], { pads: [1, 1], countPadding: true }), [2, 2, 4]],
};

test.each(Object.keys(CASES))("%s matches finite differences", async (name) => {
  const [formula, ...shapes] = CASES[name];
  await expectDerivatives(formula, shapes);
});

test("maxPool matches finite differences", async () => {
  const overlapping = (x) => g.maxPool(x, [3, 2], { strides: [2, 1], pads: [1, 0, 1, 1] });
  await expectDerivatives(overlapping, [[2, 2, 4, 3]]);
  await expectDerivatives((x) => g.maxPool(x, [2], { strides: [2], dilations: [2] }), [[2, 2, 6]]);
});

test("any convolution matches finite differences", async () => {
  const upTo = (max, min = 1) => fc.integer({ min, max });
  const axis = fc.record({
    kernel: upTo(3),
    stride: fc.constantFrom(1, 1, 2, 3),
    dilation: upTo(2),
    before: upTo(2, 0),
    after: upTo(2, 0),
    length: upTo(7, 5),
  });
  const property = fc.asyncProperty(
    fc.array(axis, { minLength: 1, maxLength: 2 }),
    upTo(2),
    (axes, groups) => {
      const all = (key) => axes.map((axis) => axis[key]);
      const pads = [...all("before"), ...all("after")];
      const options = { strides: all("stride"), dilations: all("dilation"), pads, groups };
      const shapes = [
        [2, 2 * groups, ...all("length")],
        [3 * groups, 2, ...all("kernel")],
      ];
      return expectDerivatives((x, w) => g.conv(x, w, options), shapes, 0.05);
    },
  );
  await fc.assert(property, { seed: 1, numRuns: 20 });
});

test("a square has a finite Hessian at zero", async () => {
  const curvature = await g.compute(runtime, [tensor([2], [0, -1])], (x) => {
    const derivative = (y) => g.gradients(y, [x])[0];
    return g.add(derivative(derivative(g.pow(x, 2))), derivative(derivative(g.pow(x, 1))));
  });
  expectClose(curvature, [2, 2]);
});

test("inputs of one name share a gradient, and stopGradient passes none", async () => {
  const gradient = await g.compute(runtime, [tensor([2], [3, 4])], (x) => {
    const twin = g.input(x.attributes.name, x);
    return g.gradients(g.mul(g.add(x, twin), g.stopGradient(x)), [x])[0];
  });
  expectClose(gradient, [6, 8]);
});

test("an unknown operator is named only when it is on the path", () => {
  const [x, w] = ["x", "w"].map((name) => g.input(name, { dtype: "float32", shape: [2, 2] }));
  const [opaque] = g.foreign({ opType: "Mystery", attributes: [] }, [x], [x]);
  const loss = g.sum(g.matmul(opaque, w));
  expect(operatorsOf(g.gradients(loss, [w])).filter((op) => op === "MatMul")).toHaveLength(1);
  expect(() => g.gradients(loss, [x])).toThrow(UserError);
  expect(() => g.gradients(loss, [x])).toThrow("Mystery");
});

test("the gradients of many slices are joined, not added", () => {
  const x = g.input("x", { dtype: "float32", shape: [8, 2] });
  const product = g.split(x, 0, Array(8).fill(1)).reduce((a, b) => g.mul(a, b));
  expect(operatorsOf(g.gradients(product, [x]))).not.toContain("Pad");
});
