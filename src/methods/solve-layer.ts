import type { InputMeter } from "../calibration/measure";
import type { Measurements, Statistic } from "../calibration/statistic";
import { gram } from "../calibration/statistics";
import { range, spans } from "../core/collections";
import { rowsOf, zeros } from "../core/tensor";
import type { LayerProblem, LayerSolution, LayerwiseMethod } from "./method";
import type { OptionValues } from "./options";

/** A layer-wise method with everything chosen. */
export interface Solver {
  readonly method: LayerwiseMethod;
  readonly options: OptionValues;
  /** Steps of masked gradient descent after the method. */
  readonly refine: number;
}

export const statisticsOf = ({ method, options, refine }: Solver): Statistic[] => [
  ...method.statistics(options),
  ...(refine > 0 ? [gram] : []),
];

/** How many calibration files' statistics to keep apart. A single file's are the pooled ones. */
export const filesKeptApart = ({ method }: Solver, files: number): number =>
  method.perFile && files > 1 ? files : 0;

const UNMEASURED: Measurements = {
  tokens: 0,
  get({ id }) {
    throw new Error(`${id} needs calibration data.`);
  },
};

type Layerwide = Omit<LayerProblem, "measured" | "measuredByFile">;

/** Prunes one whole layer, group by group where each has inputs of its own. */
export async function solveLayer(
  solver: Solver,
  problem: Layerwide,
  meter?: InputMeter,
): Promise<LayerSolution> {
  const { layer } = problem;
  const solveGroup = async (group?: number, weight = problem.weight): Promise<LayerSolution> => {
    const measured = meter?.of(layer, group) ?? UNMEASURED;
    const measuredByFile =
      meter && range(meter.sourcesKeptApart).map((source) => meter.of(layer, group, source));
    return solver.method.prune({ ...problem, group, weight, measured, measuredByFile }, solver.options);
  };
  if (layer.groups === 1 || statisticsOf(solver).length === 0) return solveGroup();

  const weight = zeros(problem.weight.shape);
  for (const [group, [start, end]] of spans(layer.rows, layer.rows / layer.groups).entries()) {
    const part = await solveGroup(group, rowsOf(problem.weight, start, end));
    weight.data.set(part.weight.data, start * layer.columns);
  }
  return { weight };
}
