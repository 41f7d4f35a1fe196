import { mkdir } from "node:fs/promises";
import { mapValues } from "../../core/collections";
import { UserError } from "../../core/errors";
import { allFinite, type Tensor } from "../../core/tensor";
import type { WholeModelMethod } from "../../methods/method";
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

  const { data, byFile } = calibration!;
  const problem = {
    model,
    targets: plan.targets,
    data,
    dataByFile: byFile,
    runtime,
    reporter,
    seed,
    scratch,
    spill: context.spill,
    write,
  };
  const solution = await method.prune(problem, plan.options);
  const figures = mapValues(solution.layerDetails ?? {}, (details) => ({ details }));
  return { model: solution.model ?? model, figures, details: solution.details };
}
