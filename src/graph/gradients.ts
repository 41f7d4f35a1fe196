import { invariant } from "../core/errors";
import { sameShape } from "../core/tensor";
import { add } from "./elementwise";
import { dependencies, type Expr, input, isOp, lengthOf } from "./expr";
import { hasGradient, inputGradient } from "./gradient-rules";
import { concat, filled, padAxis } from "./layout";

/** Values, each paired with a gradient or a tangent of its own shape. */
export type Seeds = Iterable<readonly [value: Expr, seed: Expr]>;

/** Inputs of one name are one value. */
const identity = (expr: Expr) => (isOp(expr, "Input") ? expr.attributes.name : expr);

const differentiableInputs = (expr: Expr) => (hasGradient(expr) ? expr.inputs : []);

/** The values that carry a gradient from `outputs` back to `wrt`, ends included, each after its inputs. */
export function pathBetween(wrt: readonly Expr[], outputs: readonly Expr[]): Expr[] {
  const varying = new Set(wrt.map(identity));
  const varies = (expr: Expr) => varying.has(identity(expr));
  return dependencies(outputs, differentiableInputs).filter((expr) => {
    if (differentiableInputs(expr).some(varies)) varying.add(expr);
    return varies(expr);
  });
}

/**
 * The gradient in each of `wrt` of a loss (summed, if it is not a scalar), or of Σ ⟨value, seed⟩ with the
 * seeds held fixed. It is zero where there is no dependence.
 */
export const gradients = (of: Expr | Seeds, wrt: readonly Expr[]): Expr[] =>
  gradientsIfAny(of, wrt).map((gradient, index) => gradient ?? filled(wrt[index]!, 0));

/** As `gradients`, but undefined where there is no dependence. */
export function gradientsIfAny(of: Expr | Seeds, wrt: readonly Expr[]): (Expr | undefined)[] {
  const seeds = Symbol.iterator in of ? [...of] : [[of, filled(of, 1)] as const];
  const path = pathBetween(
    wrt,
    seeds.map(([value]) => value),
  );
  const varying = new Set(path.map(identity));

  const terms = new Map<Expr | string, Expr[]>();
  const contribute = (to: Expr, term: Expr) =>
    terms.set(identity(to), [...(terms.get(identity(to)) ?? []), term]);
  function gradientOf(expr: Expr): Expr | undefined {
    const parts = terms.get(identity(expr));
    return parts && terms.set(identity(expr), [addUp(parts)]).get(identity(expr))![0];
  }

  for (const [value, seed] of seeds) {
    invariant(sameShape(value.shape, seed.shape), "A seed must have its value's shape.");
    contribute(value, seed);
  }
  for (const y of path.reverse()) {
    differentiableInputs(y).forEach((source, side) => {
      if (varying.has(identity(source))) contribute(source, inputGradient(y, gradientOf(y)!, side));
    });
  }
  return wrt.map(gradientOf);
}

/**
 * Forward mode: how fast each of `outputs` changes as values move along their tangents, or undefined if it
 * does not. Jᵀu is linear in u, so its gradient in u, seeded with v, is Jv, and no longer mentions u.
 */
export function tangents(outputs: readonly Expr[], along: Seeds): (Expr | undefined)[] {
  const directions = [...along];
  const placeholders = outputs.map((output, index) => input(`cotangent ${index}`, output));
  const pulledBack = gradientsIfAny(
    outputs.map((output, index) => [output, placeholders[index]!] as const),
    directions.map(([value]) => value),
  );
  return gradientsIfAny(
    pulledBack.flatMap((gradient, index) => (gradient ? [[gradient, directions[index]![1]] as const] : [])),
    placeholders,
  );
}

/** A sum. The gradients of disjoint slices are laid side by side, or n slices would cost n² to add. */
function addUp(terms: readonly Expr[]): Expr {
  const pieces = terms.flatMap(asPiece).sort((a, b) => a.start - b.start);
  const tiled: Piece[] = [];
  for (const piece of pieces) {
    const last = tiled.at(-1);
    if (!last || (piece.axis === last.axis && piece.start === last.end)) tiled.push(piece);
  }
  if (tiled.length < 2) return terms.reduce((sum, term) => add(sum, term));
  const { axis, start, padded } = tiled[0]!;
  const joined = concat(
    tiled.map((piece) => piece.padded.inputs[0]!),
    axis,
  );
  const rest = [...terms];
  for (const piece of tiled) rest.splice(rest.indexOf(piece.padded), 1);
  const whole = padAxis(joined, axis, start, lengthOf(padded, axis) - tiled.at(-1)!.end);
  return rest.reduce((sum, term) => add(sum, term), whole);
}

/** A value that is zero outside `start` to `end` along one axis. */
interface Piece {
  padded: Expr;
  axis: number;
  start: number;
  end: number;
}

function asPiece(padded: Expr): Piece[] {
  if (!isOp(padded, "Pad")) return [];
  const { shape } = padded.inputs[0]!;
  const [axis, ...others] = shape.flatMap((length, axis) => (length === padded.shape[axis] ? [] : [axis]));
  if (axis === undefined || others.length > 0) return [];
  const start = padded.attributes.before[axis]!;
  return [{ padded, axis, start, end: start + shape[axis]! }];
}
