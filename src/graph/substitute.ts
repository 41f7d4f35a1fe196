import { dependencies, type Expr } from "./expr";

/** The same expressions, with some of the values that they depend on replaced. */
export function substitute(roots: readonly Expr[], replacements: ReadonlyMap<Expr, Expr>): Expr[] {
  const rebuilt = new Map(replacements);
  const current = (expr: Expr) => rebuilt.get(expr) ?? expr;
  const sourcesOf = (expr: Expr) =>
    replacements.has(expr) ? [] : [...expr.inputs, ...(expr.shortcut ? [expr.shortcut.expr] : [])];
  for (const expr of dependencies(roots, sourcesOf)) {
    if (!sourcesOf(expr).some((source) => rebuilt.has(source))) continue;
    const { inputs, shortcut } = expr;
    rebuilt.set(expr, {
      ...expr,
      inputs: inputs.map(current),
      shortcut: shortcut && { expr: current(shortcut.expr), bypasses: current(shortcut.bypasses) },
    });
  }
  return roots.map(current);
}
