import type { WholeModelMethod } from "../../methods/method";
import { pruneLayerwise } from "./layerwise";
import { figuresOf, problemOf, writerTo } from "./problem";
import { pruneStructured } from "./removal";
import type { StepContext, StepResult } from "./step";

export async function pruneWholeModel(context: StepContext, method: WholeModelMethod): Promise<StepResult> {
  const { model, plan, changes, factors } = context;
  /** What the method left to the runner. */
  let inner: StepResult = { model, figures: {} };
  const solution = await method.prune(
    {
      ...(await problemOf(context)),
      write: (name, value) => writerTo(context, inner.model, changes)(name, value),
      async writeFactors({ name }, tensors) {
        for (const [key, value] of Object.entries(tensors))
          await factors.write(`${name}.${key}`, value, "float32");
      },
      async pruneLayers(layerwise, options) {
        inner = await pruneLayerwise(context, { method: layerwise, options, refine: 0 });
      },
      removesUnits: plan.removal !== undefined,
      async removeUnits(structured, options) {
        inner = await pruneStructured(context, structured, options);
        return inner.model;
      },
    },
    plan.options,
  );
  const { details, chosen } = solution;
  return {
    model: solution.model ?? inner.model,
    cut: inner.cut,
    figures: figuresOf(solution, inner.figures),
    details,
    chosen,
  };
}
