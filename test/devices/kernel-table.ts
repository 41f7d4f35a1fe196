import { readFileSync } from "node:fs";
import path from "node:path";

const LETTERS = { float32: "f", float64: "d", int32: "i", int64: "l", bool: "b" };

const KERNELS = new Map(
  readFileSync(path.join(__dirname, "cuda-kernels.txt"), "utf8")
    .split("\n")
    .filter((line) => /^\d/.test(line))
    .flatMap((line) => {
      const [opsets, ...words] = line.split(/\s+/);
      const kernel = { since: Number.parseInt(opsets), inputs: words.filter((word) => /^[a-z]/.test(word)) };
      return words.filter((word) => /^[A-Z]/.test(word)).map((operator) => [operator, kernel]);
    }),
);

/** Whether CUDA runs this operator on inputs of these types. If not, the runtime would silently use the CPU. */
export function hasCudaKernel({ operator, opset, types }) {
  const { since = Infinity, inputs } = KERNELS.get(operator) ?? {};
  const takes = (type, place) => !type || (inputs[place] ?? inputs.at(-1)).includes(LETTERS[type]);
  return opset >= since && types.every(takes);
}
