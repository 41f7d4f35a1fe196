import { range } from "../core/collections";
import { Random } from "../core/random";

/** Endless batches of indices below `size`. Each index comes once before any comes again. */
export function* shuffledBatches(size: number, batchSize: number, seed: number): Generator<number[], never> {
  const random = new Random(seed);
  let waiting: number[] = [];
  const next = () => (waiting.length > 0 ? waiting : (waiting = random.permutation(size))).pop()!;
  for (;;) yield range(batchSize).map(next);
}
