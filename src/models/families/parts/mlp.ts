import { type Expr, lengthOf, mul } from "../../../graph";
import type { LinearOptions, Scope } from "../../scope";
import type { Activation } from "./activations";

export interface Mlp {
  width: number;
  activate: Activation;
  bias?: boolean;
}

// A layer's role is the whole name given here, as `dense` or `w1` alone would be ambiguous.

export type GatedNames = readonly [gate: string, up: string, down: string];
export const GATED_NAMES: GatedNames = ["gate_proj", "up_proj", "down_proj"];

/** down(activate(gate(x)) * up(x)). */
export function gatedMlp(
  scope: Scope,
  x: Expr,
  { width, activate, bias }: Mlp,
  [gate, up, down]: GatedNames = GATED_NAMES,
): Expr {
  const project = (name: string, from: Expr, rows: number) =>
    scope.linear(name, from, rows, { bias, role: name });
  const gates = scope.rectify(gate, project(gate, x, width), activate);
  return project(down, mul(gates, project(up, x, width)), lengthOf(x, -1));
}

/** down(activate(up(x))). */
export function plainMlp(
  scope: Scope,
  x: Expr,
  { width, activate, ...options }: Mlp & Pick<LinearOptions, "transposed">,
  [up, down]: readonly [string, string],
): Expr {
  const neurons = scope.rectify(up, scope.linear(up, x, width, { ...options, role: up }), activate);
  return scope.linear(down, neurons, lengthOf(x, -1), { ...options, role: down });
}
