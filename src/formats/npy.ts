import { type UnzipFileFilter, unzipSync } from "fflate";
import { messageOf, UserError } from "../core/errors";
import { type Shape, sizeOf } from "../core/tensor";
import { damaged, readWhole, truncated } from "./bytes";
import { GREATEST_RATIO } from "./gzip";
import { limited, limitedBytes, LIMITS } from "./limits";
import { decodeFloats } from "./precision";

/** A NumPy array, in row-major order. */
export interface NumpyArray {
  readonly shape: Shape;
  readonly values: ArrayLike<number>;
}

const MAX_HEADER_BYTES = 1e5;

const fromBigInts = (values: BigInt64Array | BigUint64Array) =>
  new Float64Array(values.length).map((_, i) => Number(values[i]));

/** By NumPy's kind and width in bytes. */
const DECODERS: Partial<Record<string, (buffer: ArrayBuffer) => ArrayLike<number>>> = {
  f2: (buffer) => decodeFloats("float16", new Uint8Array(buffer)),
  f4: (buffer) => new Float32Array(buffer),
  f8: (buffer) => new Float64Array(buffer),
  b1: (buffer) => new Uint8Array(buffer),
  u1: (buffer) => new Uint8Array(buffer),
  u2: (buffer) => new Uint16Array(buffer),
  u4: (buffer) => new Uint32Array(buffer),
  u8: (buffer) => fromBigInts(new BigUint64Array(buffer)),
  i1: (buffer) => new Int8Array(buffer),
  i2: (buffer) => new Int16Array(buffer),
  i4: (buffer) => new Int32Array(buffer),
  i8: (buffer) => fromBigInts(new BigInt64Array(buffer)),
};

function parseNpy(content: Uint8Array, origin: string): NumpyArray {
  const bytes = Buffer.from(content.buffer, content.byteOffset, content.length);
  if (bytes.length < 12 || bytes.toString("latin1", 0, 6) !== "\x93NUMPY")
    throw damaged(origin, "it is not a NumPy array");
  const start = bytes[6] === 1 ? 10 + bytes.readUInt16LE(8) : 12 + bytes.readUInt32LE(8);
  limitedBytes(`The header of ${origin}`, start, MAX_HEADER_BYTES);
  const header = bytes.toString("latin1", 10, start);
  const [, order, type = "records"] = /'descr':\s*'([<>|=])(\w+)'/.exec(header) ?? [];
  const lengths = /'shape':\s*\(([^)]*)\)/.exec(header)?.[1];
  if (lengths === undefined) throw damaged(origin, "its header gives no shape");
  const decode = Object.hasOwn(DECODERS, type) ? DECODERS[type] : undefined;
  if (!decode) {
    throw new UserError({
      problem: `${origin} holds ${type === "O" ? "pickled objects" : `values of type ${type}`}, not numbers.`,
      fix: "Save a plain array of floats or integers.",
    });
  }
  const shape = (lengths.match(/\d+/g) ?? []).map(Number);
  limited(origin, shape.length, LIMITS.dimensions, "dimensions");
  limited(origin, Math.max(...shape), LIMITS.arrayBytes, "values along one axis");
  const width = Number(type.slice(1));
  const end = start + sizeOf(shape) * width;
  if (end > bytes.length) throw truncated(origin, bytes.length, end);
  const data = new Uint8Array(content.subarray(start, end));
  if (order === ">") for (let at = 0; at < data.length; at += width) data.subarray(at, at + width).reverse();
  const values = decode(data.buffer);
  return { shape, values: /'fortran_order':\s*True/.test(header) ? rowMajor(values, shape) : values };
}

function rowMajor(columnMajor: ArrayLike<number>, shape: Shape): Float64Array {
  return new Float64Array(columnMajor.length).map((_, index) => {
    let source = 0;
    for (let axis = shape.length - 1; axis >= 0; axis--) {
      source = source * shape[axis]! + (index % shape[axis]!);
      index = Math.floor(index / shape[axis]!);
    }
    return columnMajor[source]!;
  });
}

export const readNpy = async (file: string): Promise<NumpyArray> => parseNpy(await readWhole(file), file);

/** The archive's arrays by name. Each is unzipped when it is asked for, so an unused one may hold anything. */
export async function readNpz(file: string): Promise<Map<string, () => NumpyArray>> {
  const bytes = await readWhole(file);
  function unzip(filter: UnzipFileFilter) {
    try {
      return unzipSync(bytes, { filter });
    } catch (error) {
      throw error instanceof UserError ? error : damaged(file, `it cannot be unzipped (${messageOf(error)})`);
    }
  }
  const arrays = new Map<string, () => NumpyArray>();
  unzip(({ name, size, originalSize }) => {
    limited(file, arrays.size + 1, LIMITS.tensors, "arrays or more");
    const key = name.replace(/\.npy$/, "");
    if (arrays.has(key)) throw damaged(file, `it holds ${name} twice`);
    const origin = `${name} in ${file}`;
    arrays.set(key, () => {
      limitedBytes(origin, originalSize, LIMITS.arrayBytes);
      if (size > bytes.length || originalSize > GREATEST_RATIO * size)
        throw damaged(file, `the size of ${name} is wrong`);
      const [content] = Object.values(unzip((entry) => entry.name === name));
      return parseNpy(content ?? new Uint8Array(), origin);
    });
    return false;
  });
  return arrays;
}
