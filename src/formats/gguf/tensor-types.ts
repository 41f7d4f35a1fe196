import { type Shape, sizeOf } from "../../core/tensor";
import { decodeFloats, encodeFloats, FLOAT_BYTES, type FloatPrecision } from "../precision";
import * as widen from "./dequantize";

/** How values are stored: in blocks of `width` along the last axis, each of `bytes` bytes. */
interface Layout {
  id: number;
  width: number;
  bytes: number;
  decode(bytes: Uint8Array): Float32Array;
}

const floats = (id: number, precision: FloatPrecision): Layout => ({
  id,
  width: 1,
  bytes: FLOAT_BYTES[precision],
  decode: (bytes) => decodeFloats(precision, bytes),
});

const blocks = (id: number, width: number, size: number, widenBlock: widen.Widen): Layout => ({
  id,
  width,
  bytes: size,
  decode(bytes) {
    const values = new Float32Array((bytes.length / size) * width);
    for (let at = 0, to = 0; at < bytes.length; at += size, to += width) widenBlock(bytes, at, values, to);
    return values;
  },
});

export const TENSOR_TYPES = {
  F32: floats(0, "float32"),
  F16: floats(1, "float16"),
  BF16: floats(30, "bfloat16"),
  Q4_0: blocks(2, 32, 18, widen.q4_0),
  Q4_1: blocks(3, 32, 20, widen.q4_1),
  Q5_0: blocks(6, 32, 22, widen.q5_0),
  Q5_1: blocks(7, 32, 24, widen.q5_1),
  Q8_0: blocks(8, 32, 34, widen.q8_0),
  Q2_K: blocks(10, 256, 84, widen.q2_K),
  Q3_K: blocks(11, 256, 110, widen.q3_K),
  Q4_K: blocks(12, 256, 144, widen.q4_K),
  Q5_K: blocks(13, 256, 176, widen.q5_K),
  Q6_K: blocks(14, 256, 210, widen.q6_K),
};

export type GgufType = keyof typeof TENSOR_TYPES;

export const isGgufType = (name: string): name is GgufType => Object.hasOwn(TENSOR_TYPES, name);

export const storedBytes = (type: GgufType, shape: Shape): number =>
  (sizeOf(shape) / TENSOR_TYPES[type].width) * TENSOR_TYPES[type].bytes;

/** Each 32 values as a float16 scale and bytes from -127 to 127. Zeros stay zero; the smallest values join them. */
export function quantizeQ8(values: Float32Array): Uint8Array {
  const scales = new Float32Array(values.length / 32);
  const bytes = new Uint8Array(scales.length * 34);
  for (let block = 0; block < scales.length; block++) {
    let largest = 0;
    for (let i = 0; i < 32; i++) largest = Math.max(largest, Math.abs(values[block * 32 + i]!));
    scales[block] = largest / 127;
    const inverse = largest && Math.fround(1 / scales[block]!);
    for (let i = 0; i < 32; i++) {
      const steps = Math.fround(values[block * 32 + i]! * inverse);
      bytes[block * 34 + 2 + i] = Math.sign(steps) * Math.round(Math.abs(steps));
    }
  }
  encodeFloats("float16", scales).forEach((byte, at) => (bytes[(at >> 1) * 34 + (at & 1)] = byte));
  return bytes;
}
