import { formatDuration } from "../../core/humanize";
import type { Progress } from "./job-queue";

export const percentOf = ({ done, total }: Progress): number =>
  total > 0 ? Math.floor((100 * done) / total) : 0;

/** Such as "Pruning 40%, 12 s left". */
export function describeProgress(progress: Progress | undefined): string {
  if (!progress) return "Starting";
  const { phase, secondsLeft } = progress;
  const left = secondsLeft !== undefined && secondsLeft >= 1 ? `, ${formatDuration(secondsLeft)} left` : "";
  return `${phase} ${percentOf(progress)}%${left}`;
}
