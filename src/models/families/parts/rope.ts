import {
  add,
  concat,
  cos,
  type Expr,
  lengthOf,
  mul,
  sin,
  split,
  sub,
  unsqueeze,
  vector,
} from "../../../graph";
import { positions } from "./positions";

/** A rotary position embedding. Channel i of a head pairs with channel i + pairs; any beyond are left alone. */
export interface Rope {
  /** Radians per position, for each pair. Some scalings depend on the sequence's length. */
  frequencies(tokens: number): number[];
  /** Multiplies both queries and keys. */
  gain: number;
}

/** Each is [tokens, pairs]. */
export type Rotation = readonly [cosines: Expr, sines: Expr];

export function rotationOf({ frequencies, gain }: Rope, tokens: number): Rotation {
  const angles = mul(unsqueeze(positions(tokens), 1), vector(frequencies(tokens)));
  return [mul(cos(angles), gain), mul(sin(angles), gain)];
}

/** `x` is [..., tokens, head size]. */
export function rotate(x: Expr, [cosines, sines]: Rotation): Expr {
  const pairs = lengthOf(cosines, 1);
  const still = lengthOf(x, -1) - 2 * pairs;
  const [a, b, rest] = split(x, -1, [pairs, pairs, still]);
  const turned = [sub(mul(a, cosines), mul(b, sines)), add(mul(b, cosines), mul(a, sines))];
  return concat(still > 0 ? [...turned, rest] : turned, -1);
}
