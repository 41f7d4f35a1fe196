import type { Tensor } from "../../../core/tensor";
import type { Optimizer } from "../../../training";
import { squaredNorm } from "../../../training/in-place";

/** The spread with which transformers are usually initialised. */
const USUAL_SIZE = 0.02;

/** The root mean square of the entries, or a usual one for a tensor of zeros. */
export const entrySize = (value: Tensor): number =>
  Math.sqrt(squaredNorm(value) / value.data.length) || USUAL_SIZE;

/** The same optimiser, with each tensor's learning rate multiplied by its own factor. */
export const withRateFactors = (optimizer: Optimizer, factorOf: (name: string) => number): Optimizer => ({
  ...optimizer,
  apply: (update) => optimizer.apply({ ...update, rate: update.rate * factorOf(update.name) }),
});
