import { dependencies, type Expr, input, isOp, substitute } from "../../graph";

/** One of several graphs that run in turn. */
export interface Phase {
  /** In place of the wanted expressions, in their order. */
  readonly wanted: readonly Expr[];
  /** Values that later phases take as inputs of these names. */
  readonly carried: Readonly<Record<string, Expr>>;
}

const sourcesOf = ({ inputs, shortcut }: Expr) => (shortcut ? [...inputs, shortcut.expr] : inputs);

/** All that `roots` need and that depends on an input with one of these names, each after its own inputs. */
export function varyingWith(roots: readonly Expr[], names: ReadonlySet<string>): Set<Expr> {
  const varying = new Set<Expr>();
  for (const expr of dependencies(roots, sourcesOf)) {
    const varies = isOp(expr, "Input")
      ? names.has(expr.attributes.name)
      : sourcesOf(expr).some((source) => varying.has(source));
    if (varies) varying.add(expr);
  }
  return varying;
}

/**
 * Cuts a graph so that each list of `wanted` can be computed in turn, with other weights for the later ones, and
 * nothing that depends on the inputs named in `state` is computed twice.
 */
export function inPhases(wanted: readonly (readonly Expr[])[], state: ReadonlySet<string>): Phase[] {
  const varying = varyingWith(wanted.flat(), state);
  const phaseOf = new Map<Expr, number>();
  const nameOf = new Map<Expr, string>();
  for (const [phase, roots] of wanted.entries()) {
    for (const expr of dependencies(roots, (each) => (phaseOf.has(each) ? [] : sourcesOf(each)))) {
      if (phaseOf.has(expr)) nameOf.set(expr, nameOf.get(expr) ?? `carried/${nameOf.size}`);
      else if (varying.has(expr) && expr.op !== "Input") phaseOf.set(expr, phase);
    }
  }
  return wanted.map((roots, phase) => {
    const earlier = [...nameOf].filter(([expr]) => phaseOf.get(expr)! < phase);
    const own = [...nameOf].filter(([expr]) => phaseOf.get(expr) === phase);
    const rebuilt = substitute(
      [...roots, ...own.map(([expr]) => expr)],
      new Map(earlier.map(([expr, name]) => [expr, input(name, expr)])),
    );
    return {
      wanted: rebuilt.slice(0, roots.length),
      carried: Object.fromEntries(own.map(([, name], at) => [name, rebuilt[roots.length + at]!])),
    };
  });
}
