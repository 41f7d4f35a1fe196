import { range, total } from "../../../core/collections";
import { type Dataset, subset } from "../../../data/dataset";
import type { Coupling, Scores } from "../../../models/structure";

export const mapScores = <Result>(
  scores: Scores,
  convert: (values: Float64Array, coupling: Coupling) => Result,
): Map<Coupling, Result> =>
  new Map([...scores].map(([coupling, values]) => [coupling, convert(Float64Array.from(values), coupling)]));

/** Scores of 0, in float64, where a long sum still registers small terms. */
export const emptyScores = (couplings: readonly Coupling[]): Map<Coupling, Float64Array> =>
  new Map(couplings.map((coupling) => [coupling, new Float64Array(coupling.count)]));

/** With mean 0 and deviation 1, or all 0 if they are equal. */
export function standardised(values: Float64Array): Float64Array {
  const mean = total(values) / values.length;
  const deviation = Math.sqrt(total(values.map((value) => (value - mean) ** 2)) / values.length);
  return values.map((value) => (deviation > 0 ? (value - mean) / deviation : 0));
}

/** The weights of all the couplings' units. */
export const weightsOf = (couplings: readonly Coupling[]): number =>
  total(couplings.map(({ count, weights }) => count * weights));

/** At most `count` samples, evenly spaced, so that every calibration file has its share. */
export function fewOf(data: Dataset, count: number): Dataset {
  const size = Math.min(count, data.size);
  return subset(
    data,
    range(size).map((index) => Math.floor((index * data.size) / size)),
  );
}
