import { UserError } from "../../core/errors";
import {
  allocate,
  type AnyTensor,
  type DType,
  rawBytes,
  type Shape,
  sizeOf,
  tensor,
  tensorOf,
} from "../../core/tensor";
import type { OnnxTensor } from "../../runtime/onnx-schema";
import { decodeFloats, encodeFloats, type FloatPrecision } from "../precision";

interface Element {
  /** The type that we compute in. */
  dtype: DType;
  array: {
    new (buffer: ArrayBuffer): ArrayLike<number | bigint>;
    BYTES_PER_ELEMENT: number;
  };
  /** Set where the array holds the bits of a float, not its value. */
  precision?: FloatPrecision;
}

const FLOAT64 = 11;

/** By ONNX's element type. */
const ELEMENTS: Partial<Record<number, Element>> = {
  1: { dtype: "float32", array: Uint32Array, precision: "float32" },
  2: { dtype: "int32", array: Uint8Array },
  3: { dtype: "int32", array: Int8Array },
  4: { dtype: "int32", array: Uint16Array },
  5: { dtype: "int32", array: Int16Array },
  6: { dtype: "int32", array: Int32Array },
  7: { dtype: "int64", array: BigInt64Array },
  9: { dtype: "bool", array: Uint8Array },
  10: { dtype: "float32", array: Uint16Array, precision: "float16" },
  [FLOAT64]: { dtype: "float32", array: Float64Array },
  16: { dtype: "float32", array: Uint16Array, precision: "bfloat16" },
};

function elementOf(elementType: number, owner: string): Element {
  const element = ELEMENTS[elementType];
  if (element) return element;
  throw new UserError({
    problem: `${owner} has ONNX element type ${elementType}, which cannot be computed with.`,
    fix: "Export the model with float, signed integer and boolean tensors only.",
  });
}

/** The type that we compute in. Every float becomes float32. */
export const dtypeOf = (elementType: number, owner: string): DType => elementOf(elementType, owner).dtype;

export const isFloat = (elementType: number): boolean => ELEMENTS[elementType]?.dtype === "float32";

export const shapeOf = ({ dims }: OnnxTensor): Shape => dims.map(Number);

/** A float64 tensor holds every float32 exactly. */
export const precisionOf = ({ dataType }: OnnxTensor): FloatPrecision =>
  ELEMENTS[dataType]?.precision ?? "float32";

export const FLOAT_TYPES: Record<FloatPrecision, number> = { float32: 1, float16: 10, bfloat16: 16 };
export const UINT8 = 2;

/** Undefined for a type that we do not know. */
export function byteLengthOf(stored: OnnxTensor): number | undefined {
  const element = ELEMENTS[stored.dataType];
  return element && sizeOf(shapeOf(stored)) * element.array.BYTES_PER_ELEMENT;
}

/** A tensor's values in fresh memory, from `bytes` or else from its typed fields. */
export function decodeTensor(stored: OnnxTensor, bytes = stored.rawData): AnyTensor {
  const { dtype, array, precision } = elementOf(stored.dataType, `The tensor ${stored.name}`);
  const shape = shapeOf(stored);
  const listed =
    [stored.floatData, stored.doubleData, stored.int32Data, stored.int64Data].find((list) => list?.length) ??
    [];
  const count = bytes?.length ? bytes.length / array.BYTES_PER_ELEMENT : listed.length;
  if (count !== sizeOf(shape)) {
    throw new UserError({
      problem: `The tensor ${stored.name} holds ${count} values, but its shape [${shape.join(", ")}] needs ${sizeOf(shape)}.`,
      fix: "Download or export the model again.",
    });
  }
  if (dtype === "int64") {
    const result = allocate(dtype, shape);
    if (bytes?.length) rawBytes(result).set(bytes);
    else result.data.set(listed.map((value) => BigInt(value.toString())));
    return result;
  }
  if (bytes?.length) {
    const copy = new Uint8Array(bytes);
    if (precision) return tensor(shape, decodeFloats(precision, copy));
    return tensorOf(dtype, shape, new array(copy.buffer) as ArrayLike<number>);
  }
  if (!precision || precision === "float32") return tensorOf(dtype, shape, listed as number[]);
  return tensor(shape, decodeFloats(precision, new Uint8Array(Uint16Array.from(listed as number[]).buffer)));
}

/** Raw data for a float tensor, in its own element type. */
export const encodeValues = (stored: OnnxTensor, values: Float32Array): Uint8Array =>
  stored.dataType === FLOAT64
    ? new Uint8Array(Float64Array.from(values).buffer)
    : encodeFloats(precisionOf(stored), values);

/** Replaces whatever a tensor held, inline or outside, with raw data. */
export function setRawData(stored: OnnxTensor, bytes: Uint8Array): void {
  Object.assign(stored, { rawData: bytes, floatData: [], doubleData: [], int32Data: [], externalData: [] });
  delete stored.dataLocation;
}
