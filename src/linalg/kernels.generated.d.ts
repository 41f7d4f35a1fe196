/** The compiled ./assembly. `npm run build` and the test runner write the module itself. */
export function instantiate(): Record<string, (...numbers: number[]) => number> & {
  memory: { buffer: ArrayBuffer; grow(pages: number): number };
};
