import { type Expr, lengthOf, mul } from "../../../graph";
import type { LinearOptions, Scope, Units } from "../../scope";
import type { Activation } from "./activations";

export interface Mlp {
  width: number;
  /** Where the config states the width. By default `intermediate_size`. */
  field?: string;
  activate: Activation;
  bias?: boolean;
}

// A layer's role is the whole name given here, as `dense` or `w1` alone would be ambiguous.

export type GatedNames = readonly [gate: string, up: string, down: string];
export const GATED_NAMES: GatedNames = ["gate_proj", "up_proj", "down_proj"];

/** Declares an MLP's neurons, which the layer `down` reads, and returns how many there are. */
export const neuronsIn = (
  scope: Scope,
  { width, field = "intermediate_size" }: Mlp,
  writers: Units["writers"],
  down: string,
): number => scope.units({ kind: "neurons", module: down, stated: width, field, writers });

/** down(activate(gate(x)) * up(x)). */
export function gatedMlp(scope: Scope, x: Expr, mlp: Mlp, [gate, up, down]: GatedNames = GATED_NAMES): Expr {
  const { activate, bias } = mlp;
  const width = neuronsIn(scope, mlp, { [gate]: [1], [up]: [1] }, down);
  const project = (name: string, from: Expr, rows: number) =>
    scope.linear(name, from, rows, { bias, role: name });
  const gates = scope.rectify(gate, project(gate, x, width), activate);
  return project(down, mul(gates, project(up, x, width)), lengthOf(x, -1));
}

/** down(activate(up(x))). */
export function plainMlp(
  scope: Scope,
  x: Expr,
  mlp: Mlp & Pick<LinearOptions, "transposed">,
  [up, down]: readonly [string, string],
): Expr {
  const { activate, bias, transposed } = mlp;
  const width = neuronsIn(scope, mlp, { [up]: [1] }, down);
  const neurons = scope.rectify(up, scope.linear(up, x, width, { bias, transposed, role: up }), activate);
  return scope.linear(down, neurons, lengthOf(x, -1), { bias, transposed, role: down });
}
