import { mapValues } from "../core/collections";
import { filled, input, tangents } from "../graph";
import type { State } from "../models/model";
import { inputsAmong, type Link } from "../training/chain";

/** Starts the name under which each weight's part of the direction is fed. */
export const DIRECTION = "direction/";

/**
 * The chain whose loss is ∇L · v, for a direction v in the named weights. Its gradient is the exact
 * Hessian-vector product Hv. Each link passes on its state and the rate at which that state moves along v.
 */
export function directionalDerivative(links: readonly Link[], names: ReadonlySet<string>): Link[] {
  let moving: State = {};
  return links.map((link, index) => {
    const movingInputs = mapValues(moving, (type, name) => input(name, type));
    const along = [...Object.entries(link.inputs), ...inputsAmong(link, names)]
      .filter(([name]) => names.has(name) || DIRECTION + name in moving)
      .map(([name, value]) => [value, input(DIRECTION + name, value)] as const);
    const rates = tangents(Object.values(link.outputs), along);
    const inputs = { ...link.inputs, ...movingInputs };
    if (index === links.length - 1)
      return { inputs, outputs: { loss: rates[0] ?? filled(link.outputs.loss!, 0) } };
    moving = Object.fromEntries(
      Object.keys(link.outputs).flatMap((name, at) => (rates[at] ? [[DIRECTION + name, rates[at]]] : [])),
    );
    return { inputs, outputs: { ...link.outputs, ...moving } };
  });
}
