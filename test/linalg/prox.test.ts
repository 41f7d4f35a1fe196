import { expect, test } from "vitest";
import { range, total } from "../../src/core/collections";
import { Random } from "../../src/core/random";
import { REGULARIZERS } from "../../src/linalg/prox";
import { Workspace } from "../../src/linalg/workspace";
import { expectClose } from "../support/numerics";
import { subsets } from "../support/oracles";

function prox(z, penalty, regularizer = "product") {
  const room = new Workspace({ points: 4, weights: 4, dense: 4 });
  const { points, weights, dense } = room.arrays;
  for (const array of [points, weights, dense]) array.set(z);
  room.call("proxCells", points, weights, dense, 4, REGULARIZERS.indexOf(regularizer), penalty, 0);
  const result = [...weights].map((value) => value + 0);
  room.release();
  return result;
}

const products = (w, size) => total(subsets(w, size).map((part) => part.reduce((a, b) => a * b)));

const objective = (a, b, c, d, z, penalty) =>
  ((a - z[0]) ** 2 + (b - z[1]) ** 2 + (c - z[2]) ** 2 + (d - z[3]) ** 2) / 2 +
  penalty * (a * b * (c + d) + c * d * (a + b));

/** Falling sizes, a third of them nearly tied, with penalties from slight to decisive. */
const random = new Random(1);
const CELLS = range(300).map((index) => {
  const z = range(4)
    .map(() => Math.fround(index % 3 ? 2 * random.uniform() : 1 + 0.1 * random.uniform()))
    .sort((a, b) => b - a);
  return { z, penalty: (1.5 * random.uniform() * z[2]) / (z[0] * z[1]) };
});

test.each([
  [0, [1.6, 1.1, 0.8, 0.5]],
  [0.1, [1.50958, 0.96561, 0.60353, 0.20485]],
  [0.2, [1.50247, 0.94493, 0.51605, 0]],
  [0.5, [1.6, 1.1, 0, 0]],
])("gives the known values at penalty %f", (penalty, expected) => {
  expectClose(prox([1.6, 1.1, 0.8, 0.5], penalty), expected, 2e-5);
});

test("leaves a 2:4 cell alone, and keeps exactly two of four equals", () => {
  expect(prox([0, -3, 0, 2], 0.1)).toEqual([0, -3, 0, 2]);
  expect(prox([0, -3, 0, 0], 100)).toEqual([0, -3, 0, 0]);
  expect(prox([1, 1, 1, 1], 100)).toEqual([0, 0, 1, 1]);
});

test("shrinks, and commutes with order, sign and scale", () => {
  const moved = ([a, b, c, d]) => [-4 * c, 4 * a, 4 * d, -4 * b];
  for (const { z, penalty } of CELLS) {
    const w = prox(z, penalty);
    expect(w.every((value, i) => 0 <= value && value <= z[i])).toBe(true);
    // Float32 cannot tell the objectives of candidates apart once they are within its precision's square root.
    expectClose(prox(moved(z), penalty / 4), moved(w), 2 ** -11.5);
  }
});

test("returns stationary points", () => {
  for (const { z, penalty } of CELLS) {
    const w = prox(z, penalty);
    expectClose(
      w,
      w.map((value, i) => value && z[i] - penalty * products(w.toSpliced(i, 1), 2)),
      1e-3,
    );
    expect(w[2] > 0 || penalty * z[0] * z[1] >= z[2] - 1e-3).toBe(true);
  }
});

test("no point of a grid does better", () => {
  for (const { z, penalty } of CELLS) {
    const [as, bs, cs, ds] = z.map((size) => range(11).map((step) => (size * step) / 10));
    let best = Infinity;
    for (const a of as)
      for (const b of bs)
        for (const c of cs) for (const d of ds) best = Math.min(best, objective(a, b, c, d, z, penalty));
    expect(objective(...prox(z, penalty), z, penalty)).toBeLessThanOrEqual(best + 1e-6);
  }
});

test.each([
  ["l0", [0, 4, -2, 3]],
  ["l1", [0, 4, -1, 3]],
  ["l2", [0.25, 4, -1, 3]],
])("the %s penalty acts on the two smallest", (regularizer, expected) => {
  expect(prox([0.5, 4, -2, 3], 1, regularizer)).toEqual(expected);
});
