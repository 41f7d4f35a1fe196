import { range, total } from "../../../core/collections";
import { type Shape, sizeOf, takeRows, tensor, zeros } from "../../../core/tensor";
import { flatOffsets } from "../../../graph";
import type { Affine } from "./affine";

const kernelOf = ({ weight }: Affine): Shape => weight.shape.slice(2);

/** Whether the second reads the first's neurons as its channels, each row reading all. */
export const areChained = (first: Affine, second: Affine): boolean =>
  first.product.groups === 1 &&
  second.product.groups === 1 &&
  first.weight.shape.length === second.weight.shape.length;

/** Without the neurons that are always zero. At least one stays. */
export function withoutSilent(first: Affine, second: Affine): [Affine, Affine] {
  const [outputs, neurons] = second.weight.shape as [number, number];
  const speaks = (row: number) =>
    first.bias[row] !== 0 || takeRows(first.weight, [row]).data.some((value) => value !== 0);
  const speaking = range(neurons).filter(speaks);
  const kept = speaking.length > 0 ? speaking : [0];
  const kernels = tensor([outputs * neurons, sizeOf(kernelOf(second))], second.weight.data);
  const read = takeRows(
    kernels,
    range(outputs).flatMap((output) => kept.map((neuron) => output * neurons + neuron)),
  );
  return [
    {
      ...first,
      weight: takeRows(first.weight, kept),
      bias: Float32Array.from(kept, (row) => first.bias[row]!),
    },
    { ...second, weight: tensor(second.weight.shape.with(1, kept.length), read.data) },
  ];
}

/**
 * The two maps as one, if that is exact and takes fewer multiplications. Per axis, k = k₁ + (k₂ - 1) s₁ and
 * s = s₁ s₂. It is not exact if the second pads: the padding is zero, where the merged map would see the bias.
 */
export function merged(first: Affine, second: Affine): Affine | undefined {
  if (!first.window || !second.window || second.window.pads.some((width) => width !== 0)) return undefined;
  const { strides, pads } = first.window;
  const kernel = kernelOf(first).map(
    (length, axis) => length + (kernelOf(second)[axis]! - 1) * strides[axis]!,
  );
  const [outputs, neurons] = second.weight.shape as [number, number];
  const shape = [outputs, first.weight.shape[1]!, ...kernel];
  // For each place of the output, the first map is computed at s₂ places.
  if (sizeOf(shape) >= second.weight.data.length + first.weight.data.length * sizeOf(second.window.strides))
    return undefined;

  // K[o, c, a s₁ + e] = Σ K₂[o, m, a] K₁[m, c, e]
  const outer = flatOffsets(kernelOf(second), strides, kernel);
  const inner = flatOffsets(first.weight.shape.slice(1), shape.slice(1).fill(1), shape.slice(1));
  const weight = zeros(shape);
  const bias = second.bias.slice();
  for (const output of range(outputs)) {
    const sums = new Float64Array(sizeOf(shape.slice(1)));
    for (const neuron of range(neurons)) {
      const taps = second.weight.data
        .subarray((output * neurons + neuron) * outer.length)
        .subarray(0, outer.length);
      const row = first.weight.data.subarray(neuron * inner.length);
      taps.forEach((tap, a) => {
        for (let e = 0; e < inner.length; e++) sums[outer[a]! + inner[e]!]! += tap * row[e]!;
      });
      bias[output]! += total(taps) * first.bias[neuron]!;
    }
    weight.data.set(sums, output * sums.length);
  }
  const window = { strides: strides.map((stride, axis) => stride * second.window!.strides[axis]!), pads };
  return { ...second, input: first.input, weight, bias, window };
}
