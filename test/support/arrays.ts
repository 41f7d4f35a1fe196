import { zipSync } from "fflate";
import { rawBytes } from "../../src/core/tensor";

const NUMPY_TYPES = { float32: "<f4", int32: "<i4", int64: "<i8" };

export function npyOf(array, { descr = NUMPY_TYPES[array.dtype], fortran = "False" } = {}) {
  const header = `{'descr': '${descr}', 'fortran_order': ${fortran}, 'shape': (${array.shape.join(", ")},), }\n`;
  const start = Buffer.from(`\x93NUMPY\x01\0${String.fromCharCode(header.length)}\0${header}`, "latin1");
  return Buffer.concat([start, rawBytes(array)]);
}

export const npzOf = (arrays) =>
  zipSync(Object.fromEntries(Object.entries(arrays).map(([name, array]) => [`${name}.npy`, npyOf(array)])), {
    level: 0,
  });
