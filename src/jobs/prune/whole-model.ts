import { mkdir } from "node:fs/promises";
import { UserError } from "../../core/errors";
import { allFinite, type Tensor } from "../../core/tensor";
import type { LayerwiseMethod, WholeModelMethod } from "../../methods/method";
import type { OptionValues } from "../../methods/options";
import type { Layer } from "../../models/model";
import { pruneLayerwise } from "./layerwise";
import type { StepContext, StepResult } from "./step";

export async function pruneWholeModel(context: StepContext, method: WholeModelMethod): Promise<StepResult> {
  const { model, plan, calibration, runtime, reporter, seed, workspace, key, changes, precisionOf } = context;
  const scratch = workspace.pathOf(`${key}-scratch`);
  await mkdir(scratch, { recursive: true });

  async function write(name: string, value: Tensor): Promise<void> {
    if (!allFinite(value)) {
      throw new UserError({
        problem: `${method.id} gave NaN or infinite values for ${name}.`,
        fix: "Lower the learning rate or the sparsity, or use more calibration data.",
      });
    }
    await changes.write(name, value, model.parameters.has(name) ? precisionOf(name) : "float32");
  }

  async function writeFactors({ name }: Layer, factors: Record<string, Tensor>): Promise<void> {
    for (const [key, value] of Object.entries(factors))
      await context.factors.write(`${name}.${key}`, value, "float32");
  }

  let figures: StepResult["figures"] = {};
  async function pruneLayers(inner: LayerwiseMethod, options: OptionValues): Promise<void> {
    ({ figures } = await pruneLayerwise(context, { method: inner, options, refine: 0 }));
  }

  const { data, byFile } = calibration!;
  const problem = {
    model,
    targets: plan.targets,
    pinned: plan.budget === "uniform" ? plan.pinned : new Set(plan.targets.keys()),
    started: context.started,
    data,
    dataByFile: byFile,
    runtime,
    reporter,
    seed,
    scratch,
    spill: context.spill,
    write,
    writeFactors,
    pruneLayers,
  };
  const solution = await method.prune(problem, plan.options);
  for (const [name, details] of Object.entries(solution.layerDetails ?? {}))
    figures[name] = { ...figures[name], details };
  return { model: solution.model ?? model, figures, details: solution.details, chosen: solution.chosen };
}
