import { InputMeter } from "../../calibration/measure";
import { onEvery, type StageVisit } from "../../calibration/pass";
import { gram } from "../../calibration/statistics";
import { total } from "../../core/collections";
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

/** `untouched` says that no earlier stage was pruned, so that other runs of a sweep give this one the same inputs. */
export function measureStage(
  { calibration, shared }: StepContext,
  solver: Solver,
  visit: StageVisit,
  layers: readonly Layer[],
  untouched: boolean,
): Promise<StageMeters> {
  const sampled = samplesErrors(solver);
  const statistics = sampled ? statisticsOf(solver) : [gram, ...statisticsOf(solver)];
  const files = filesKeptApart(solver, calibration!.byFile.length);

  async function measure(): Promise<StageMeters> {
    const all = new InputMeter(layers, statistics, files);
    const errors = sampled ? new InputMeter(layers, [gram]) : all;
    await visit.observe(all.probe, ...(sampled ? [onEvery(SAMPLING, errors.probe)] : []));
    return { all, errors };
  }

  if (!untouched) return measure();
  const ids = [...new Set(statistics.map(({ id }) => id))];
  const bytes = (1 + files) * total(layers.map(({ groups, columns }) => 4 * groups * columns ** 2));
  return shared
    .given(
      layers.map(({ name }) => name),
      ids,
      files,
      visit.batches.length,
    )
    .once("statistics", measure, bytes);
}
