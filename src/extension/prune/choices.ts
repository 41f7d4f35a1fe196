import { groupBy } from "../../core/collections";
import { messageOf } from "../../core/errors";
import { formatBytes, formatDuration, formatShare, plural } from "../../core/humanize";
import type { MethodSummary, RunRecord } from "../../jobs/reports";
import { describeTarget, formatTarget, type Goal, parseTarget, sparsityOf } from "../../methods/target";
import type { Choice } from "../ui/pick";
import { withoutIcons } from "../ui/plain-text";

// The rows of the prune flow. All that they say of a method comes from its declaration.

const NEEDS: Record<MethodSummary["needs"], string> = {
  nothing: "needs no data",
  activations: "needs calibration data",
  gradients: "needs data and gradients",
  training: "trains on your data",
};

const TARGETS: Record<Goal["kind"], { gives: string; examples: string[] }> = {
  unstructured: { gives: "any sparsity", examples: ["0.3", "0.4", "0.5", "0.6", "0.7"] },
  pattern: { gives: "N:M patterns", examples: ["2:4", "4:8"] },
  size: { gives: "a size such as 100M or 400MB", examples: [] },
};

/** The last method used if it applies, else the first that looks at activations: those prune well and quickly. */
export function defaultMethod(methods: readonly MethodSummary[], last?: string): MethodSummary | undefined {
  const usable = methods.filter(({ objection }) => !objection);
  return (
    usable.find(({ id }) => id === last) ?? usable.find(({ needs }) => needs === "activations") ?? usable[0]
  );
}

/** Methods that do not apply come last, with the reason, and cannot be chosen. */
export function methodChoices(
  methods: readonly MethodSummary[],
  current?: MethodSummary,
): Choice<MethodSummary>[] {
  const groups = groupBy(methods, ({ objection }) => !objection);
  return [
    ...(groups.get(true) ?? []).map((method) => ({
      label: method.title,
      description: [NEEDS[method.needs], method.targets.map((kind) => TARGETS[kind].gives).join(" or ")]
        .filter(Boolean)
        .join(" · "),
      detail: method.summary,
      picked: method.id === current?.id,
      value: method,
    })),
    ...(groups.get(false) ?? []).map(({ title, objection }) => ({
      label: `$(circle-slash) ${title}`,
      description: "does not apply to this model",
      detail: withoutIcons(`${objection!.problem} ${objection!.fix}`),
    })),
  ];
}

export function targetChoices(method: MethodSummary, current = "0.5"): Choice<string>[] {
  const examples = method.targets.flatMap((kind) => TARGETS[kind].examples);
  return [...new Set([...examples, current])]
    .map((text) => ({ ...typedTarget(method, text), picked: text === current }))
    .filter(({ value }) => value !== undefined);
}

/** The row for a target as typed, or for what is wrong with it. A bare number from 1 up is a percentage. */
export function typedTarget({ title, targets }: MethodSummary, text: string): Choice<string> {
  let target: Goal;
  try {
    target = parseTarget(Number(text) >= 1 ? `${text}%` : text);
  } catch (error) {
    return { label: "$(error) Not a target", detail: withoutIcons(messageOf(error)) };
  }
  if (!targets.includes(target.kind))
    return {
      label: `$(error) ${title} gives ${targets.map((kind) => TARGETS[kind].gives).join(" or ")} only`,
    };
  if (target.kind === "size")
    return { label: describeTarget(target), description: "at most", value: formatTarget(target) };
  const share = formatShare(sparsityOf(target));
  return target.kind === "pattern"
    ? {
        label: formatTarget(target),
        description: `keep ${target.keep} of every ${target.of} weights, removing ${share}`,
        value: formatTarget(target),
      }
    : {
        label: share,
        description: "of the weights removed",
        value: String(Number(target.sparsity.toPrecision(12))),
      };
}

/** What a dry run predicts, in two lines. */
export function prediction({ estimate, input, output, layers, modelSparsity }: RunRecord): {
  cost: string;
  effect: string;
} {
  const pruned = layers.filter(({ target }) => target !== null).length;
  const reach = `${plural(pruned, "layer")}, ${formatShare(modelSparsity)} of the whole model.`;
  return {
    cost: [
      `about ${formatDuration(estimate.seconds)}`,
      `${formatBytes(estimate.memoryBytes)} of memory`,
      `${formatBytes(input.bytes)} → ${formatBytes(estimate.outputBytes)} on disk`,
    ].join(" · "),
    effect:
      output.parameters < input.parameters
        ? reach
        : `${reach} Zeros alone make it neither smaller nor faster.`,
  };
}
