import { groupBy } from "../../core/collections";
import type { MethodSummary } from "../../jobs/reports";
import type { Choice } from "../ui/pick";
import { withoutIcons } from "../ui/plain-text";
import { describeGoals } from "./targets";

// All that the prune flow says of a method comes from its declaration.

const NEEDS: Record<MethodSummary["needs"], string> = {
  nothing: "needs no data",
  activations: "needs calibration data",
  gradients: "needs data and gradients",
  training: "trains on your data",
};

const GROUPS = {
  auto: "recommended",
  oneShot: "one-shot",
  structured: "structured: smaller and faster",
  trained: "trained",
  refused: "not for this model",
};

function groupOf(method: MethodSummary): string {
  if (method.objection) return GROUPS.refused;
  if (method.id === "auto") return GROUPS.auto;
  if (method.removesUnits) return GROUPS.structured;
  return method.needs === "training" ? GROUPS.trained : GROUPS.oneShot;
}

/** The last method used if it applies, else the first that does. */
export function defaultMethod(methods: readonly MethodSummary[], last?: string): MethodSummary | undefined {
  const usable = methods.filter(({ objection }) => !objection);
  return usable.find(({ id }) => id === last) ?? usable[0];
}

/** Methods that do not apply come last, with the reason, and cannot be chosen. */
export function methodChoices(
  methods: readonly MethodSummary[],
  current?: MethodSummary,
): Choice<MethodSummary>[] {
  const rowOf = (method: MethodSummary): Choice<MethodSummary> => {
    const { id, title, summary, needs, objection } = method;
    if (objection)
      return {
        label: `$(circle-slash) ${title}`,
        detail: withoutIcons(`${objection.problem} ${objection.fix}`),
      };
    const description = [NEEDS[needs], describeGoals(method)].filter(Boolean).join(" · ");
    return { label: title, description, detail: summary, picked: id === current?.id, value: method };
  };
  const groups = groupBy(methods, groupOf);
  return Object.values(GROUPS).flatMap((group) =>
    (groups.get(group) ?? []).map((method) => ({ ...rowOf(method), group })),
  );
}
