import { z } from "zod";
import { type Shape, sizeOf, type Tensor, tensor, transposed } from "../../../core/tensor";
import { packBits, packedLength, unpackBits } from "../../../formats/bits";
import {
  decodeFloats,
  encodeFloats,
  FLOAT_BYTES,
  type FloatPrecision,
  roundTo,
} from "../../../formats/precision";
import { codesOf, type Grid, weightsOf } from "../../compact";

// A packed tensor is a bit for each entry, set unless it is zero; a sign bit for each zero, if any is negative;
// and the other entries. Those are floats, or else codes on a grid, followed by its zero points and steps.

/** A tensor is packed in memory, so a larger one is stored whole. */
export const MOST_PACKED_ENTRIES = 2 ** 28;

export const packing = z.object({
  negativeZeros: z.boolean(),
  grid: z
    .object({
      bits: z.int().min(1).max(8),
      groupSize: z.int().positive(),
      steps: z.enum(["float16", "float32"]),
      /** Whether the tensor is inputs by outputs. Its entries are packed as outputs by inputs. */
      transposed: z.boolean(),
    })
    .optional(),
});
export type Packing = z.infer<typeof packing>;

export interface Packed {
  packing: Packing;
  parts: Uint8Array[];
}

/** `stored` holds values of this precision. */
export function packFloats(stored: Tensor, precision: FloatPrecision): Packed {
  const { negativeZeros, parts } = zerosOf(stored.data);
  const kept = stored.data.filter((value) => value !== 0);
  return { packing: { negativeZeros }, parts: [...parts, encodeFloats(precision, kept)] };
}

/** Undefined unless the codes give back every value. */
export function packCodes(
  stored: Tensor,
  precision: FloatPrecision,
  grid: Grid,
  isTransposed: boolean,
): Packed | undefined {
  const { data } = isTransposed ? transposed(stored) : stored;
  const { bits, groupSize } = grid;
  const codes = codesOf(data, grid);
  if (!equalValues(rounded(precision, weightsOf(codes, grid)), data)) return undefined;
  const { negativeZeros, parts } = zerosOf(data);
  const steps = fitsFloat16(grid.steps.data) ? "float16" : "float32";
  return {
    packing: { negativeZeros, grid: { bits, groupSize, steps, transposed: isTransposed } },
    parts: [
      ...parts,
      packBits(
        codes.filter((_, at) => data[at] !== 0),
        bits,
      ),
      packBits(new Uint8Array(grid.zeroPoints.data), bits),
      encodeFloats(steps, grid.steps.data),
    ],
  };
}

function rounded(precision: FloatPrecision, values: Float32Array): Float32Array {
  roundTo(precision, values);
  return values;
}

const equalValues = (a: Float32Array, b: Float32Array) => a.every((value, at) => value === b[at]);

const LARGEST_FLOAT16 = 65_504;
const fitsFloat16 = (values: Float32Array) =>
  values.every((value) => Math.abs(value) <= LARGEST_FLOAT16) &&
  equalValues(rounded("float16", values.slice()), values);

function zerosOf(values: Float32Array): { negativeZeros: boolean; parts: Uint8Array[] } {
  const [mask, signs] = [new Uint8Array(values.length), new Uint8Array(values.length)];
  let zeros = 0;
  for (let at = 0; at < values.length; at++) {
    if (values[at] !== 0) mask[at] = 1;
    else signs[zeros++] = Number(Object.is(values[at], -0));
  }
  const negativeZeros = signs.includes(1);
  return {
    negativeZeros,
    parts: [packBits(mask, 1), ...(negativeZeros ? [packBits(signs.subarray(0, zeros), 1)] : [])],
  };
}

/** Throws `misfit()` unless the bytes are as many as the mask calls for. */
export function unpack(
  bytes: Uint8Array,
  shape: Shape,
  precision: FloatPrecision,
  { negativeZeros, grid }: Packing,
  misfit: () => Error,
): Tensor {
  let end = 0;
  function take(length: number): Uint8Array {
    if (end + length > bytes.length) throw misfit();
    return bytes.subarray(end, (end += length));
  }
  const takeBits = (count: number, bits: number) => unpackBits(take(packedLength(count, bits)), bits, count);
  const takeFloats = (count: number, type: FloatPrecision) =>
    decodeFloats(type, take(count * FLOAT_BYTES[type]));

  const mask = takeBits(sizeOf(shape), 1);
  const count = mask.reduce((sum, bit) => sum + bit, 0);
  const signs = negativeZeros ? takeBits(mask.length - count, 1) : undefined;
  const matrixShape = grid?.transposed ? shape.toReversed() : shape;
  let values: Float32Array;
  if (grid) {
    const codes = spread(takeBits(count, grid.bits), mask, new Uint8Array(mask.length));
    const groups = [matrixShape[0]!, Math.ceil(matrixShape[1]! / grid.groupSize)];
    const zeroPoints = tensor(groups, new Float32Array(takeBits(sizeOf(groups), grid.bits)));
    const steps = tensor(groups, takeFloats(sizeOf(groups), grid.steps));
    values = weightsOf(codes, { ...grid, zeroPoints, steps });
  } else {
    values = spread(takeFloats(count, precision), mask, new Float32Array(mask.length));
  }
  if (end !== bytes.length) throw misfit();

  for (let at = 0, zero = 0; at < mask.length; at++) if (!mask[at]) values[at] = signs?.[zero++] ? -0 : 0;
  const matrix = tensor(matrixShape, grid ? rounded(precision, values) : values);
  return grid?.transposed ? transposed(matrix) : matrix;
}

/** Fills the places where the mask is set. */
function spread<Values extends Uint8Array | Float32Array>(
  kept: Values,
  mask: Uint8Array,
  all: Values,
): Values {
  for (let at = 0, next = 0; at < mask.length; at++) if (mask[at]) all[at] = kept[next++]!;
  return all;
}
