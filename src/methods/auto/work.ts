import { total } from "../../core/collections";
import type { Layer } from "../../models/model";
import { solverFor } from "./fit";
import type { SolverId } from "./options";
import type { Setting } from "./setting";

// Work is counted in operations. The planner learns what each kind costs in seconds.

/** One sample through the whole network. */
export const forwardWork = ({ stages }: Setting): number => total(stages.map(({ operations }) => operations));

/** One sample through a stage of both networks, with its statistics. */
export const passWork = ({ stages }: Setting, stage: number): number => 3 * stages[stage]!.operations;

export const solveWork = ({ targets }: Setting, solver: SolverId, layers: readonly Layer[]): number =>
  total(
    layers.map((layer) => {
      const { method, options } = solverFor(solver, targets.get(layer)!);
      const refitting = (layer.columns + 4 * layer.rows) * layer.columns ** 2;
      // Declared work is that of a solver's own defaults, which go on for about twice as long.
      return method.work!(layer, options) / (solver === "sparsegpt" ? 1 : 2) + refitting;
    }),
  );

/** A step of reconstruction: forward, and twice that backward. */
export const blockStepWork = ({ stages, batchSize }: Setting, stage: number): number =>
  3 * batchSize * stages[stage]!.operations;

/** A step of distillation, in which the teacher runs too. */
export const stepWork = (setting: Setting): number => 4 * setting.batchSize * forwardWork(setting);
