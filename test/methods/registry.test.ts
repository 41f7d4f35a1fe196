import { expect, test } from "vitest";
import { UserError } from "../../src/core/errors";
import { resolveOptions } from "../../src/methods/options";
import { findMethod, METHODS } from "../../src/methods/registry";
import { pruner, randomRows, zeroPattern } from "../support/layers";
import { testRuntime } from "../support/numerics";

const runtime = await testRuntime();

test("finds each method by its own id, and lists them for an unknown one", () => {
  for (const method of METHODS) expect(findMethod(method.id)).toBe(method);
  expect(() => findMethod("sparse-gpt")).toThrow(UserError);
  expect(() => findMethod("sparse-gpt")).toThrow("wanda, sparsegpt");
});

test.each(METHODS)("the defaults and presets of $id are allowed values", (method) => {
  expect(Object.keys(resolveOptions(method))).toEqual(Object.keys(method.options));
  for (const [preset, values] of Object.entries(method.presets ?? {}))
    expect(resolveOptions(method, { preset })).toMatchObject(values);
});

test.each(["wanda", "sparsegpt", "rose", "thanos", "ace", "prox24", "oats"])(
  "%s prunes by magnitude, and says so, where a layer had no input",
  async (id) => {
    for (const x of [[], [Array(8).fill(0)]]) {
      const layer = { w: randomRows(3, 8), x };
      const { w, warnings } = await pruner(runtime, findMethod(id))(layer, "2:4");
      expect(zeroPattern(w)).toEqual(
        zeroPattern((await pruner(runtime, findMethod("magnitude"))(layer, "2:4")).w),
      );
      expect(warnings).toEqual([expect.stringContaining("magnitude")]);
    }
  },
);
