import { execFileSync } from "node:child_process";
import path from "node:path";
import { expect, test } from "vitest";
import { total } from "../../../src/core/collections";
import { countZeros, rowsOf, tensor, tensorOf } from "../../../src/core/tensor";
import { withChanges } from "../../../src/models/changes";
import { openModel } from "../../../src/models/open";
import { removeUnits } from "../../../src/models/structure";
import { unevenlySliced } from "../../models/export/sliced";
import { newPath, saved } from "../../support/checkpoints";
import { SAMPLE } from "../../support/cli";
import { testRuntime } from "../../support/numerics";
import { llamaCppPath } from "../../support/python";
import { runModel, writeTinyModel } from "../../support/tiny-models";

const runtime = await testRuntime();
const [prompt, count] = ["Once upon a time there was", 12];

const dense = await openModel(SAMPLE.model);
const masked = withChanges(dense, {
  has: (name) => name.includes("_proj"),
  async read(name) {
    const { shape, data } = await dense.weights.read(name);
    return tensor(
      shape,
      data.map((value) => (Math.abs(value) < 0.02 ? 0 : value)),
    );
  },
});
const tiny = async (type) =>
  openModel(await writeTinyModel(newPath(), type, { num_hidden_layers: 3, num_key_value_heads: 2 }));
const withOneGroup = (model) =>
  removeUnits(
    model,
    new Map(
      model
        .couplings()
        .filter(({ kind }) => kind === "groups")
        .map((groups) => [groups, [1]]),
    ),
  );
const MODELS = {
  dense,
  masked,
  sliced: unevenlySliced(dense),
  "sliced from GGUF": unevenlySliced(await openModel(await saved(dense, "gguf", { precision: "q8_0" }))),
  "sliced qwen2": unevenlySliced(await tiny("qwen2")),
  "sliced qwen2 from GGUF with one group of heads": withOneGroup(
    await openModel(await saved(await tiny("qwen2"), "gguf")),
  ),
  "sliced llama with one group of heads": withOneGroup(dense),
  "sliced qwen3": unevenlySliced(await tiny("qwen3")),
};
/** In the logarithm of a probability. llama.cpp also rounds its cache, and under Q8_0 its activations. */
const TOLERANCES = { float32: 0.02, float16: 0.02, q8_0: 0.25 };

const cases = Object.keys(MODELS).flatMap((name) =>
  Object.keys(TOLERANCES).map((precision) => [name, precision]),
);
const files = {};
for (const [name, precision] of cases)
  files[[name, precision]] = await saved(MODELS[name], "gguf", { precision });
const request = JSON.stringify({ library: llamaCppPath(), files, prompt, count });
const answers = JSON.parse(
  execFileSync(process.execPath, [path.join(__dirname, "generate.mjs"), request], { encoding: "utf8" }),
);

test.for(cases)(
  "the %s model in %s generates in llama.cpp what it predicts here",
  async ([name, precision]) => {
    const { ids, steps } = answers[[name, precision]];
    expect(ids).toEqual((await MODELS[name].tokenizer()).encode(prompt));
    expect(steps).toHaveLength(count);
    const text = [...ids, ...steps.map(({ token }) => token)];
    const { logits } = await runModel(runtime, MODELS[name], {
      input_ids: tensorOf("int32", [1, text.length], text),
    });
    steps.forEach(({ token, confidence }, step) => {
      const place = ids.length - 1 + step;
      const scores = rowsOf({ ...logits, shape: logits.shape.slice(1) }, place, place + 1).data;
      const logSum = Math.log(total(scores.map(Math.exp)));
      for (const score of [scores[token], Math.max(...scores)])
        expect(Math.abs(score - logSum - Math.log(confidence))).toBeLessThan(TOLERANCES[precision]);
    });
  },
);

test.for(Object.keys(TOLERANCES))("%s keeps every zero", async (precision) => {
  const written = await openModel(files[["masked", precision]]);
  for (const { tensor: name } of masked.layers) {
    const [before, after] = [await masked.weights.read(name), await written.weights.read(name)];
    expect(countZeros(before)).toBeGreaterThan(0);
    expect(before.data.every((value, at) => value !== 0 || after.data[at] === 0)).toBe(true);
  }
});
