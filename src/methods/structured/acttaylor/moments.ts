import { InputMeter } from "../../../calibration/measure";
import { stagesWithLayers } from "../../../calibration/pass";
import type { Statistic } from "../../../calibration/statistic";
import { abs, pow, square, sum } from "../../../graph";
import type { Scores } from "../../../models/structure";
import type { StructuredProblem } from "../../method";
import { emptyScores } from "../common/scores";

const columnPowers = (power: number): Statistic => ({
  id: `column-powers-${power}`,
  // ONNX Runtime's Pow is scalar, and far slower than two products.
  terms: (x) => [sum(power === 4 ? square(square(x)) : pow(abs(x), power), 1)],
  assemble: ([sums]) => sums!,
});

/** For each neuron, the mean over tokens of |h|^power. */
export async function activationMoments(
  { model, data, runtime, spill, reporter, budget }: StructuredProblem,
  power: number,
): Promise<Scores> {
  const moments = emptyScores(budget.couplings);
  const byReader = new Map([...moments].map(([{ readers }, own]) => [readers[0]!.layer.name, own]));
  const statistic = columnPowers(power);
  let done = 0;
  for await (const visit of stagesWithLayers({ model, sources: [data], runtime, spill })) {
    const readers = visit.layers.filter(({ name }) => byReader.has(name));
    const meter = new InputMeter(readers, [statistic]);
    await visit.advance(meter.probe);
    for (const reader of readers) {
      const measured = meter.of(reader);
      // An expert may have seen no token.
      const mean = (sums: number) => sums / (measured.tokens || 1);
      byReader.get(reader.name)!.set(Float64Array.from(measured.get(statistic).data, mean));
    }
    reporter.progress("Moments", (done += visit.layers.length), model.layers.length);
  }
  return moments;
}
