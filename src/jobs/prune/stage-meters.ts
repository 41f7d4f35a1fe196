import { InputMeter } from "../../calibration/measure";
import { onEvery, type StageVisit } from "../../calibration/pass";
import { gram } from "../../calibration/statistics";
import { filesKeptApart, samplesErrors, type Solver, statisticsOf } from "../../methods/solve-layer";
import type { Layer } from "../../models/model";
import type { StepContext } from "./step";

/** A stage's inputs, measured while it is dense. */
export interface StageMeters {
  /** What the method needs, on all the data. */
  readonly all: InputMeter;
  /** Gram matrices for reconstruction errors. It is `all`, unless errors are sampled. */
  readonly errors: InputMeter;
}

/** Sampled errors are measured on one batch in this many. */
const SAMPLING = 16;

export async function measureStage(
  { calibration }: StepContext,
  solver: Solver,
  visit: StageVisit,
  layers: readonly Layer[],
): Promise<StageMeters> {
  const files = filesKeptApart(solver, calibration!.byFile.length);
  if (samplesErrors(solver)) {
    const [all, errors] = [
      new InputMeter(layers, statisticsOf(solver), files),
      new InputMeter(layers, [gram]),
    ];
    await visit.observe(all.probe, onEvery(SAMPLING, errors.probe));
    return { all, errors };
  }
  const all = new InputMeter(layers, [gram, ...statisticsOf(solver)], files);
  await visit.observe(all.probe);
  return { all, errors: all };
}
