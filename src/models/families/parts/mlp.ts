import { type Expr, lengthOf, mul } from "../../../graph";
import type { LinearOptions, Scope } from "../../scope";
import type { Activation } from "./activations";

export interface Mlp {
  width: number;
  activate: Activation;
  bias?: boolean;
}

export type GatedNames = readonly [gate: string, up: string, down: string];

/** down(activate(gate(x)) * up(x)). */
export function gatedMlp(
  scope: Scope,
  x: Expr,
  { width, activate, bias }: Mlp,
  [gate, up, down]: GatedNames = ["gate_proj", "up_proj", "down_proj"],
): Expr {
  const gates = scope.rectify(gate, scope.linear(gate, x, width, { bias }), activate);
  const neurons = mul(gates, scope.linear(up, x, width, { bias }));
  return scope.linear(down, neurons, lengthOf(x, -1), { bias });
}

/** down(activate(up(x))). A layer's role is its whole name here, as `dense` alone would be ambiguous. */
export function plainMlp(
  scope: Scope,
  x: Expr,
  { width, activate, ...options }: Mlp & Pick<LinearOptions, "transposed">,
  [up, down]: readonly [string, string],
): Expr {
  const neurons = scope.rectify(up, scope.linear(up, x, width, { ...options, role: up }), activate);
  return scope.linear(down, neurons, lengthOf(x, -1), { ...options, role: down });
}
