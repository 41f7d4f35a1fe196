import { total } from "../../../core/collections";

export const ESTIMATORS = ["others", "code", "paper"] as const;
export type Estimator = (typeof ESTIMATORS)[number];

/** Keeps a probability of 0 or 1 from dividing by zero. */
const EPSILON = 1e-7;
/** The steps over which the moving baseline averages. */
const WINDOW = 5;

/** The moving baseline after these losses. The first batch starts it. */
export function movedBaseline(before: number | undefined, losses: readonly number[]): number {
  const mean = total(losses) / losses.length;
  return before === undefined ? mean : before + (mean - before) / WINDOW;
}

/** What each mask's loss counts for: its excess over a baseline, divided by the number of masks. */
export function advantagesOf(estimator: Estimator, losses: readonly number[], moving: number): number[] {
  const [count, sum] = [losses.length, total(losses)];
  if (estimator === "others") return losses.map((loss) => (loss - (sum - loss) / (count - 1)) / count);
  return losses.map((loss) => (loss - moving) / (estimator === "code" ? count - 1 : count));
}

/** Σ_k advantage_k (m_k − s) / (s (1 − s)). All but the paper's form take the root of that divisor. */
export function policyGradient(
  estimator: Estimator,
  probabilities: Float32Array,
  masks: readonly ArrayLike<number>[],
  advantages: readonly number[],
): Float32Array {
  return probabilities.map((s, unit) => {
    const variance = (s + EPSILON) * (1 - s + EPSILON);
    const pull = advantages.reduce((sum, advantage, k) => sum + advantage * (masks[k]![unit]! - s), 0);
    return pull / (estimator === "paper" ? variance : Math.sqrt(variance));
  });
}
