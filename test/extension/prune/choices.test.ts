import { expect, test } from "vitest";
import {
  defaultMethod,
  methodChoices,
  prediction,
  targetChoices,
  typedTarget,
} from "../../../src/extension/prune/choices";
import { outputName, requestOf } from "../../../src/extension/prune/draft";

const method = (id, more = {}) => ({
  id,
  title: id,
  summary: `About ${id}.`,
  needs: "activations",
  targets: ["unstructured", "pattern"],
  options: {},
  ...more,
});
const refused = method("refused", { objection: { problem: "It needs a Mamba.", fix: "Choose another." } });
const free = method("free", { needs: "nothing" });
const patterned = method("patterned", { targets: ["pattern"] });
const methods = [refused, free, patterned];

test("a method that the editor has never heard of is described from its declaration", () => {
  expect(methodChoices(methods, patterned)).toMatchObject([
    { label: "free", description: "needs no data · any sparsity or N:M patterns", picked: false },
    { description: "needs calibration data · N:M patterns", detail: "About patterned.", picked: true },
    { detail: "It needs a Mamba. Choose another." },
  ]);
  expect(methodChoices(methods)[2].value).toBeUndefined();
});

test("the default is the last method used, unless it does not apply", () => {
  expect([undefined, "free", "refused"].map((last) => defaultMethod(methods, last))).toEqual([
    patterned,
    free,
    patterned,
  ]);
});

test("only the targets that a method gives are offered, with the last one among them", () => {
  expect(targetChoices(patterned, "0.5").map(({ value }) => value)).toEqual(["2:4", "4:8"]);
  expect(targetChoices(free, "0.55").find(({ picked }) => picked).label).toBe("55%");
});

test.each([
  ["0.35", "0.35"],
  ["35", "0.35"],
  ["57.7%", "0.577"],
  ["1:4", "1:4"],
  ["100", undefined],
  ["4:2", undefined],
  ["half", undefined],
])("typing %s gives the target %s", (text, value) => expect(typedTarget(free, text).value).toBe(value));

test.each([
  ["/w/llama-3.1", "0.5", "llama-3.1-free-50"],
  ["/w/resnet.onnx", "2:4", "resnet-free-2of4.onnx"],
  ["/hub/models--org--tiny/snapshots/abc", undefined, "tiny-free"],
])("the output for %s at %s is %s", (model, target, name) => {
  expect(outputName({ model, method: free, target })).toBe(name);
});

test("a method that needs no data is sent none", () => {
  const draft = { model: "m", target: "0.5", options: {}, calibration: { files: ["c.txt"] } };
  expect(requestOf({ ...draft, method: free }, "out", {})).toMatchObject({
    data: undefined,
    steps: [{ target: 0.5 }],
  });
  expect(requestOf({ ...draft, method: patterned }, "out", {}).data).toBe(draft.calibration);
});

test("the prediction warns that zeros save nothing, unless parameters are removed", () => {
  const plan = (parameters) => ({
    estimate: { seconds: 90, memoryBytes: 3e8, outputBytes: 2e9 },
    input: { bytes: 2e9, parameters: 100 },
    output: { parameters },
    layers: [{ target: "0.5" }, { target: null }],
    modelSparsity: 0.25,
  });
  expect(prediction(plan(100))).toEqual({
    cost: "about 1 min 30 s · 300 MB of memory · 2 GB → 2 GB on disk",
    effect: "1 layer, 25% of the whole model. Zeros alone make it neither smaller nor faster.",
  });
  expect(prediction(plan(75)).effect).not.toContain("Zeros");
});
