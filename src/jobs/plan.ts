import { UserError } from "../core/errors";
import type { Method } from "../methods/method";
import { type OptionValues, resolveOptions } from "../methods/options";
import { findMethod } from "../methods/registry";
import { formatTarget, parseTarget, sparsityOf, type Target } from "../methods/target";
import type { Architecture, Layer } from "../models/model";
import { matchLayers } from "./patterns";
import type { Budget, PruneStep } from "./requests";

/** A step, checked against a model and spelled out layer by layer. */
export interface StepPlan {
  readonly method: Method;
  readonly options: OptionValues;
  readonly refine: number;
  readonly budget: Budget;
  readonly target?: Target;
  readonly targets: ReadonlyMap<Layer, Target>;
  /** The layers whose target came from a rule, which no budget may move. */
  readonly pinned: ReadonlySet<Layer>;
  /** The layers left dense, and why. */
  readonly spared: ReadonlyMap<Layer, string>;
  readonly warnings: readonly string[];
}

/** What a method that takes no target is given. */
const AS_IT_IS: Target = { kind: "unstructured", sparsity: 0 };

export const needsData = ({ method, refine, budget }: StepPlan): boolean =>
  method.needs !== "nothing" || refine > 0 || budget !== "uniform";

export function planStep(model: Architecture, step: PruneStep): StepPlan {
  const method = findMethod(step.method);
  const options = resolveOptions(method, step.options);
  const { refine = 0, budget = "uniform" } = step;
  const target = step.target === undefined ? undefined : parseTarget(step.target);
  const ruled = new Map(
    step.rules?.flatMap((rule) =>
      matchLayers(model.layers, rule.layers).map((layer) => [layer, parseTarget(rule.target)] as const),
    ),
  );
  requireApplicable(
    method,
    options,
    model,
    [...new Set([target, ...ruled.values()])].filter((each) => each !== undefined),
  );
  requireConsistent({ method, options, target, refine, budget });

  const matching = (patterns: string[]) =>
    new Set(patterns.flatMap((pattern) => matchLayers(model.layers, pattern)));
  const included = step.include?.length ? matching(step.include) : new Set(model.layers);
  const excluded = matching(step.exclude ?? []);
  const targets = new Map<Layer, Target>();
  const spared = new Map<Layer, string>();
  const warnings: string[] = [];
  for (const layer of model.layers) {
    const wanted = method.targets.length === 0 ? AS_IT_IS : (ruled.get(layer) ?? target);
    if (excluded.has(layer)) spared.set(layer, "excluded");
    else if (!wanted || !(included.has(layer) || ruled.has(layer))) spared.set(layer, "not included");
    else if (ruled.has(layer) && sparsityOf(wanted) === 0) spared.set(layer, "left dense by a rule");
    else if (method.covers?.(layer) === false) spared.set(layer, `not a layer that ${method.id} prunes`);
    else if (method.kind === "layerwise" && method.spares?.(layer, options))
      spared.set(layer, "left dense by an option");
    else if (wanted.kind === "pattern" && layer.columns % wanted.of !== 0) {
      spared.set(layer, `its ${layer.columns} inputs are not a multiple of ${wanted.of}`);
      warnings.push(`${layer.name} stays dense: ${spared.get(layer)}, which ${formatTarget(wanted)} needs.`);
    } else targets.set(layer, wanted);
  }
  if (targets.size === 0) {
    const example = [...spared].map(([{ name }, reason]) => ` For example, ${name}: ${reason}.`)[0] ?? "";
    throw new UserError({
      problem: `No layer is left to prune.${example}`,
      fix: "Change the target, or widen the choice of layers.",
    });
  }
  return {
    method,
    options,
    refine,
    budget,
    target,
    targets,
    pinned: new Set(ruled.keys()),
    spared,
    warnings,
  };
}

const TARGET_KINDS = { unstructured: "a sparsity such as 0.5", pattern: "a pattern such as 2:4" };

function requireApplicable(
  method: Method,
  options: OptionValues,
  model: Architecture,
  targets: readonly Target[],
): void {
  if (method.targets.length === 0) {
    const objection =
      targets.length > 0
        ? { problem: `${method.id} takes no target.`, fix: "Leave out the sparsity or pattern." }
        : method.objection?.(model, undefined, options);
    if (objection) throw new UserError(objection);
    return;
  }
  const fix = `Give ${method.targets.map((kind) => TARGET_KINDS[kind]).join(" or ")}.`;
  if (targets.length === 0) throw new UserError({ problem: `${method.id} needs a target.`, fix });
  for (const target of targets) {
    if (sparsityOf(target) > 0 && !method.targets.includes(target.kind)) {
      throw new UserError({ problem: `${method.id} cannot prune to ${formatTarget(target)}.`, fix });
    }
    const objection =
      sparsityOf(target) > 0 || targets.length === 1 ? method.objection?.(model, target, options) : undefined;
    if (objection) throw new UserError(objection);
  }
}

function requireConsistent({
  method,
  options,
  target,
  refine,
  budget,
}: Pick<StepPlan, "method" | "options" | "target" | "refine" | "budget">): void {
  if (budget !== "uniform" && target?.kind !== "unstructured") {
    throw new UserError({
      problem: `The ${budget} budget moves sparsity between layers, which needs an overall sparsity.`,
      fix: "Give a sparsity such as 0.5 in place of a pattern, or use the uniform budget.",
    });
  }
  if (refine > 0 && (method.kind !== "layerwise" || method.refinable?.(options) === false)) {
    throw new UserError({
      problem: `Refinement adjusts the kept weights one layer at a time, and cannot follow ${method.id} with these options.`,
      fix: "Leave the refinement out.",
    });
  }
}
