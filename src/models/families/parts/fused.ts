import { type Expr, foreign, type Kernel, withShortcut } from "../../../graph";

/** `plain`, which on the CPU is computed by one ONNX Runtime kernel unless the graph needs `bypasses` anyway. */
export function fused(
  plain: Expr,
  bypasses: Expr,
  kernel: Omit<Kernel, "outputCount">,
  inputs: readonly Expr[],
): Expr {
  return withShortcut(plain, { expr: foreign(kernel, inputs, [plain])[0]!, bypasses });
}
