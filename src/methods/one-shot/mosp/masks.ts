import { allocate, type Tensor, tensor, zeros } from "../../../core/tensor";
import { markLowest, type Mask } from "../../../linalg/select";
import { shareOf, type Target } from "../../target";

/** In each run of `length` entries, `losers` go. */
export type Quota = readonly [length: number, losers: number];

/** An unstructured budget is one for the whole matrix. */
export const quotaOf = (target: Target, size: number): Quota =>
  target.kind === "pattern" ? [target.of, target.of - target.keep] : [size, shareOf(target.sparsity, size)];

/** Added to a magnitude to keep its entry, and taken from it to remove it, whatever its size. */
export const DECISIVE = 1e30;

/** Removes the smallest entries, after `bias` has had its say. */
export function removeSmallest({ shape, data }: Tensor, [length, losers]: Quota, bias: Float32Array): Mask {
  const scores = new Float32Array(data.length);
  for (let i = 0; i < scores.length; i++) scores[i] = Math.abs(data[i]!) + bias[i]!;
  return markLowest(tensor(shape, scores), { length, losers: () => losers });
}

export function biasOf({ data: marks }: Mask, whereMarked: number, elsewhere: number): Float32Array {
  const bias = new Float32Array(marks.length);
  for (let i = 0; i < bias.length; i++) bias[i] = marks[i]! * whereMarked + (1 - marks[i]!) * elsewhere;
  return bias;
}

/**
 * Marks all that lies outside the core, which is the share `alpha` of the base's kept entries that is largest
 * in `z`. Under a pattern, whole groups are in it or out of it.
 */
export function outsideCore(z: Tensor, removed: Mask, [length, losers]: Quota, alpha: number): Mask {
  const size = z.data.length;
  if (length === size)
    return removeSmallest(z, [size, size - shareOf(alpha, size - losers)], biasOf(removed, -DECISIVE, 0));
  const strengths = zeros([size / length]);
  for (let i = 0; i < size; i++) strengths.data[(i / length) | 0]! += Math.abs(z.data[i]!);
  const weak = markLowest(strengths, {
    length: size / length,
    losers: (groups) => Math.round((1 - alpha) * groups),
  });
  const outside = allocate("bool", z.shape);
  for (let i = 0; i < size; i++) outside.data[i] = removed.data[i]! | weak.data[(i / length) | 0]!;
  return outside;
}
