import { test } from "vitest";
import { expectClose, testRuntime } from "../../support/numerics";
import { randomInputs, runModel, TINY_CONFIGS, tinyModel } from "../../support/tiny-models";
import { withoutShortcuts } from "./support";

const runtime = await testRuntime();

test.for(Object.keys(TINY_CONFIGS))(
  "%s gives the same logits with fused kernels as without",
  async (type) => {
    const model = tinyModel(type);
    const inputs = randomInputs(model);
    const fast = await runModel(runtime, model, inputs);
    const plain = await runModel(withoutShortcuts(runtime), model, inputs);
    expectClose(fast.logits, plain.logits);
  },
);
