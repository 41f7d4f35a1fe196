import { formatDuration } from "../../core/humanize";
import type { Choice } from "../ui/pick";

// The rows for a time budget, in minutes. With 0, the method plans without a clock.

const EXAMPLES = [0, 1, 5, 15, 30, 60];
const MINUTES_IN = { s: 1 / 60, m: 1, h: 60 };

export const describeMinutes = (minutes: number): string =>
  minutes > 0 ? formatDuration(60 * minutes).replace(/ 0 (s|min)$/, "") : "No limit";

const rowOf = (minutes: number): Choice<number> => ({
  label: describeMinutes(minutes),
  description: minutes > 0 ? undefined : "a set effort for the model's size, with the same result every time",
  value: minutes,
});

export const timeChoices = (current: number): Choice<number>[] =>
  [...new Set([...EXAMPLES, current])]
    .sort((a, b) => a - b)
    .map((minutes) => ({ ...rowOf(minutes), picked: minutes === current }));

/** A bare number is in minutes. */
export function typedTime(text: string): Choice<number> {
  const [, amount, unit = "m"] =
    /^(\d+\.?\d*|\.\d+) ?(s|sec|seconds?|m|min|minutes?|h|hours?)?$/.exec(text.toLowerCase()) ?? [];
  return amount
    ? rowOf(Number(amount) * MINUTES_IN[unit[0] as keyof typeof MINUTES_IN])
    : { label: "$(error) Not a time", detail: "Type minutes, or a time such as 90s or 2h." };
}
