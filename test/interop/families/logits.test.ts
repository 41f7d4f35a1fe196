import { readdirSync, readFileSync } from "node:fs";
import path from "node:path";
import { describe, expect, test } from "vitest";
import { mapValues, total } from "../../../src/core/collections";
import { sizeOf } from "../../../src/core/tensor";
import { openCheckpoint } from "../../../src/models/checkpoint/open";
import { architectureOf } from "../../../src/models/families/registry";
import { pretrainedModel } from "../../../src/models/pretrained";
import { withoutShortcuts } from "../../models/families/support";
import { testRuntime } from "../../support/numerics";
import { judge } from "../../support/python";
import { sharedPath, tempFolder } from "../../support/shared";
import { randomInputs } from "../../support/tiny-models";
import { asJson, CASES, expectSameOutputs, writeConfig } from "./cases";

const runtime = await testRuntime();
const root = tempFolder();
const countOf = ({ parameters }) => total([...parameters.values()].map(sizeOf));

const cases = mapValues(CASES, (config, name) => {
  const folder = writeConfig(path.join(root, name), config);
  const inputs = randomInputs(architectureOf(config), { samples: 3, tokens: 14 });
  return { config, folder, inputs };
});

const published = readdirSync(sharedPath("configs")).filter((name) => name !== "qwen3.5-27b");

const reference = await judge("families/reference.py", {
  make: mapValues(cases, ({ folder, inputs }) => ({ folder, inputs: asJson(inputs) })),
  count: Object.fromEntries(published.map((name) => [name, sharedPath("configs", name)])),
});

describe.for(Object.keys(CASES))("%s", (name) => {
  const { config, folder, inputs } = cases[name];
  const expected = reference.make[name].outputs;

  test("matches transformers, with and without fused kernels", async () => {
    const model = pretrainedModel(await openCheckpoint(folder));
    await expectSameOutputs(runtime, model, inputs, expected);
    await expectSameOutputs(withoutShortcuts(runtime), model, inputs, expected);
  });

  test("matches from the older spelling of its config", async () => {
    await expectSameOutputs(
      runtime,
      pretrainedModel({ ...(await openCheckpoint(folder)), config }),
      inputs,
      expected,
    );
  });
});

// Of a multimodal model we count the text tower alone.
test.for(Object.keys(CASES).filter((name) => !CASES[name].text_config))(
  "%s has as many parameters",
  (name) => {
    expect(countOf(architectureOf(CASES[name]))).toBe(reference.make[name].parameters);
  },
);

test.for(published)("%s has the parameter count of transformers", (name) => {
  const config = JSON.parse(readFileSync(sharedPath("configs", name, "config.json"), "utf8"));
  expect(countOf(architectureOf(config))).toBe(reference.count[name]);
});
