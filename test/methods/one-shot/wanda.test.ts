import { describe, expect, test } from "vitest";
import { range, total } from "../../../src/core/collections";
import { magnitude } from "../../../src/methods/one-shot/magnitude";
import { wanda } from "../../../src/methods/one-shot/wanda";
import {
  expectSameLayer,
  pruner,
  randomLayer,
  randomRows,
  scaledBy,
  zeroCount,
  zeroPattern,
  zerosPerGroup,
} from "../../support/layers";
import { testRuntime } from "../../support/numerics";
import {
  damped,
  diagonalMatrix,
  lossOf,
  lowest,
  slowSweep,
  subsets,
  transposeOf,
  zerosOf,
} from "../../support/oracles";

const runtime = await testRuntime();
const prune = pruner(runtime, wanda);
const byMagnitude = pruner(runtime, magnitude);
const layer = randomLayer(7, 100);
const byHand = {
  w: [
    [1, -2, 3, -4],
    [4, 3, -2, 1],
  ],
  x: [
    [3, 0, 0, 0],
    [4, 1, 1, 0.5],
  ],
};

describe("magnitude", () => {
  test("ranks the whole layer, or each group of a pattern", async () => {
    expect(
      (
        await byMagnitude(
          {
            w: [
              [1, -2, 3, 4],
              [-9, 8, 7, 0.5],
            ],
          },
          0.5,
        )
      ).w,
    ).toEqual([
      [0, 0, 0, 4],
      [-9, 8, 7, 0],
    ]);
    expect((await byMagnitude(byHand, "1:4")).w).toEqual([
      [0, 0, 0, -4],
      [4, 0, 0, 0],
    ]);
  });

  test("breaks ties by position", async () => {
    expect(
      (
        await byMagnitude(
          {
            w: [
              [1, -1, 1],
              [1, 1, -1],
            ],
          },
          0.7,
        )
      ).w,
    ).toEqual([
      [0, 0, 0],
      [0, 1, -1],
    ]);
  });

  test.each([
    ["row", (i) => i],
    ["layer", () => 0],
    ["column", (_, j) => j],
    ["128-rows", (i) => i >> 7],
    ["128-columns", (_, j) => j >> 7],
  ])("compares within each %s", async (group, groupOf) => {
    const w = randomRows(131, 133);
    const groups = [];
    w.forEach((row, i) => row.forEach((_, j) => (groups[groupOf(i, j)] ??= []).push([i, j])));
    const expected = structuredClone(w);
    for (const entries of groups)
      for (const [i, j] of lowest(entries, Math.floor(0.25 * entries.length), ([a, b]) => Math.abs(w[a][b])))
        expected[i][j] = 0;
    expect(zeroPattern((await byMagnitude({ w }, 0.25, { group })).w)).toEqual(zeroPattern(expected));
  });
});

describe("wanda", () => {
  test.each([0.5, "2:4"])("gives the result worked by hand at %s", async (target) => {
    expect((await prune(byHand, target)).w).toEqual([
      [1, 0, 3, 0],
      [4, 3, 0, 0],
    ]);
  });

  test("removes from each row the weights whose loss alone is least, and changes no other", async () => {
    const expected = layer.w.map((row) => {
      const gone = lowest(range(100), 29, (j) => total(layer.x.map((token) => (token[j] * row[j]) ** 2)));
      return row.map((value, j) => (gone.includes(j) ? 0 : value));
    });
    expect((await prune(layer, 0.29)).w).toEqual(expected);
    expect(zerosPerGroup((await prune(layer, "1:5")).w, 5)).toEqual([4]);
  });

  test("is magnitude pruning under equal norms, and within a column", async () => {
    const level = { w: layer.w, x: [Array(100).fill(-3)] };
    expect((await prune(level, 0.5)).w).toEqual((await byMagnitude(layer, 0.5, { group: "row" })).w);
    expect((await prune(layer, 0.5, { group: "column" })).w).toEqual(
      (await byMagnitude(layer, 0.5, { group: "column" })).w,
    );
  });

  test("ignores scales that leave the ranking of outputs alone", async () => {
    const traded = (rows, by) =>
      transposeOf(transposeOf(rows).map((column, j) => column.map((value) => value * by ** (j % 5))));
    const w = traded(layer.w, 0.5).map((row, i) => row.map((value) => value * 2 ** i));
    const rescaled = await prune({ w, x: scaledBy(traded(layer.x, 2), 64) }, 0.5);
    expect(zeroPattern(rescaled.w)).toEqual(zeroPattern((await prune(layer, 0.5)).w));
  });

  test("finds the best mask when inputs are orthogonal", async () => {
    const [row] = randomRows(1, 9);
    const norms = randomRows(1, 9, 1)[0];
    const g = diagonalMatrix(norms.map((norm) => norm ** 2));
    const losses = subsets(range(9), 4).map((gone) =>
      lossOf([row.map((value, j) => (gone.includes(j) ? 0 : value))], [row], g),
    );
    expect(lossOf((await prune({ w: [row], x: diagonalMatrix(norms) }, 0.5)).w, [row], g)).toBe(
      Math.min(...losses),
    );
  });

  test("nests its masks, and pruning again changes nothing even with unseen inputs", async () => {
    const { w: half } = await prune(layer, 0.5);
    expect((await prune({ ...layer, w: half }, 0.7)).w).toEqual((await prune(layer, 0.7)).w);
    expect(
      (await prune({ w: half, x: layer.x.map((token) => token.toSpliced(0, 20, ...Array(20).fill(0))) }, 0.5))
        .w,
    ).toEqual(half);
  });

  test("the sequential update sweeps with the plain mask, and refills no zero", async () => {
    const { w } = await prune(layer, 0.7, { update: "sequential" });
    expectSameLayer(w, slowSweep(layer.w, damped(layer.g), zerosOf((await prune(layer, 0.7)).w)));
    expect(zeroCount((await prune({ ...layer, w }, 0.2, { update: "sequential" })).w)).toBe(490);
  });

  test("the iterative update scores the current weights by the inputs' norms", async () => {
    const choose = (j, w) =>
      j % 4
        ? []
        : w.flatMap((row, i) =>
            lowest([j, j + 1, j + 2, j + 3], 2, (k) => row[k] ** 2 * layer.g[k][k]).map((k) => [i, k]),
          );
    expectSameLayer(
      (await prune(layer, "2:4", { update: "iterative" })).w,
      slowSweep(layer.w, damped(layer.g), choose),
    );
  });
});
