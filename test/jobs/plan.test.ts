import { expect, test } from "vitest";
import { planStep } from "../../src/jobs/plan";
import { resolveOptions } from "../../src/methods/options";
import { formatTarget, parseTarget } from "../../src/methods/target";
import { tinyModel } from "../support/tiny-models";

const model = tinyModel("llama", { num_hidden_layers: 12 });
const targetsOf = (step) =>
  Object.fromEntries(
    [...planStep(model, { method: "wanda", target: 0.5, ...step }).targets].map(([layer, target]) => [
      `${layer.block}.${layer.role}`,
      formatTarget(target),
    ]),
  );

test.each([
  ["layers.1.*.q_proj", ["1.q_proj"]],
  ["layers.1.mlp", ["1.gate_proj", "1.up_proj", "1.down_proj"]],
  ["layers.{9..10}.self_attn.{k,v}_proj", ["9.k_proj", "9.v_proj", "10.k_proj", "10.v_proj"]],
  ["model.layers.3.mlp.up_proj.weight", ["3.up_proj"]],
])("%s matches whole parts of names", (pattern, layers) => {
  expect(Object.keys(targetsOf({ include: [pattern] }))).toEqual(layers);
});

test("exclusions beat rules, and later rules beat earlier ones", () => {
  const rules = [
    { layers: "layers.0.mlp", target: "2:4" },
    { layers: "layers.0.mlp.up_proj", target: "25%" },
    { layers: "k_proj", target: 0 },
  ];
  expect(targetsOf({ include: ["layers.0"], exclude: ["gate_proj", "{v,o}_proj"], rules })).toEqual({
    "0.q_proj": "0.5",
    "0.up_proj": "0.25",
    "0.down_proj": "2:4",
  });
});

test("a layer that a pattern does not divide stays dense, with a warning", () => {
  const { targets, warnings } = planStep(model, { method: "magnitude", target: "1:3" });
  expect([...new Set([...targets.keys()].map(({ role }) => role))]).toEqual(["down_proj"]);
  expect(warnings[0]).toMatch(/q_proj stays dense: its 32 inputs are not a multiple of 3/);
});

test("partial N:M spares the late blocks", () => {
  const targets = targetsOf({ method: "sparsegpt", target: "2:4", options: { firstBlocks: 2 } });
  expect(Object.keys(targets)).toHaveLength(14);
});

test.each(["", "half", "-0.1", "1", "100%", "0:4", "4:4", "2:4:8", "NaN"])(
  "the target %j is refused",
  (text) => {
    expect(() => parseTarget(text)).toThrow(/impossible/);
  },
);

test.each([
  [{ target: "2:4", budget: "owl" }, /needs an overall sparsity/],
  [{ target: undefined }, /needs a target/],
  [{ exclude: ["*"] }, /No layer is left/],
  [{ method: "mosp-blend" }, /takes no target/],
])("%j is refused", (step, cause) => {
  expect(() => targetsOf(step)).toThrow(cause);
});

test("options come from the user, then the preset, then the defaults", () => {
  const options = { a: { default: 1, min: 0 }, b: { default: 1, integer: true }, c: { default: false } };
  const method = { id: "m", options, presets: { paper: { a: 2, b: 2 } } };
  expect(resolveOptions(method, { preset: "paper", b: "3" })).toEqual({ a: 2, b: 3, c: false });
  for (const given of [{ a: -1 }, { a: "" }, { b: 1.5 }, { c: "yes" }, { preset: "toString" }]) {
    expect(() => resolveOptions(method, given)).toThrow(/cannot be|no preset/);
  }
});
