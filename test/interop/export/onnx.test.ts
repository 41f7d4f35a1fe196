import path from "node:path";
import { describe, expect, test } from "vitest";
import { mapValues } from "../../../src/core/collections";
import { architectureOf } from "../../../src/models/families/registry";
import { openModel } from "../../../src/models/open";
import { textsOf, withExported } from "../../models/export/support";
import { expectClose, testRuntime } from "../../support/numerics";
import { judge } from "../../support/python";
import { tempFolder } from "../../support/shared";
import { randomInputs } from "../../support/tiny-models";
import { asJson, atRealTokens, CASES, writeConfig } from "../families/cases";

const runtime = await testRuntime();
const root = tempFolder();

const cases = mapValues(CASES, (config, name) => ({
  folder: writeConfig(path.join(root, name), config),
  long: randomInputs(architectureOf(config), { samples: 3, tokens: 14 }),
  short: randomInputs(architectureOf(config), { samples: 1, tokens: 6, seed: 1 }),
}));
const requests = (length) =>
  mapValues(cases, (given) => ({ folder: given.folder, inputs: asJson(given[length]) }));
const { make: long, load: short } = await judge("families/reference.py", {
  make: requests("long"),
  load: requests("short"),
});

const files = mapValues(cases, ({ folder }) => `${folder}.onnx`);
for (const [name, { folder }] of Object.entries(cases))
  await (await openModel(folder)).save({ format: "onnx", path: files[name] });
const domains = await judge("export/check.py", files);

/** Their rotary frequencies change with the length, so a text fed in pieces is another computation. */
const STRETCHING = /dynamic rope|long longrope/;

describe.for(Object.keys(CASES))("%s", (name) => {
  const batches = [
    [cases[name].long, long[name].outputs],
    [cases[name].short, short[name].outputs],
  ];

  test("passes onnx.checker with standard operators alone", () => expect(domains[name]).toEqual([""]));

  test("matches transformers in ONNX Runtime", () =>
    withExported(runtime, files[name], async ({ run, decode }) => {
      const isCausal = architectureOf(CASES[name]).task === "causal-lm";
      for (const [inputs, expected] of batches) {
        if (isCausal) {
          const texts = textsOf(inputs);
          expectClose((await decode(texts, [texts[0].length])).flat(), expected.logits, 1e-4);
          continue;
        }
        const outputs = await run(inputs);
        expect(Object.keys(outputs)).toEqual(Object.keys(expected));
        for (const [key, { data, shape }] of Object.entries(outputs))
          expectClose(atRealTokens(data, shape, inputs), atRealTokens(expected[key], shape, inputs), 1e-4);
      }
      if (!isCausal || STRETCHING.test(name)) return;
      const texts = batches.map(([inputs]) => textsOf(inputs)[0]);
      for (const [index, logits] of (await decode(texts, [10, 1, 1, 2])).entries())
        expectClose(logits, batches[index][1].logits.slice(0, logits.length), 1e-4);
    }));
});
