/** The compiled ./assembly, on a new memory of so many 64 KB pages. scripts/build-kernels.mjs writes the module. */
export function instantiate(pages: number): {
  kernels: Record<string, (...numbers: number[]) => number>;
  buffer: ArrayBuffer;
};
