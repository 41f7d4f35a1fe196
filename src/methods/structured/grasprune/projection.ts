import { range, total } from "../../../core/collections";
import type { Coupling, Cut, Scores } from "../../../models/structure";

/**
 * The longest run of units, best first, whose weights fit in `room`. Costs play no part in the order, and nothing
 * after the first unit that does not fit is taken. Each coupling's best unit is reserved beforehand.
 */
export function longestPrefix(scores: Scores, room: number): Cut {
  const units = [...scores]
    .flatMap(([coupling, own]) =>
      range(coupling.count).map((unit) => ({ coupling, unit, score: own[unit]! })),
    )
    .sort((a, b) => b.score - a.score);
  const kept = new Map<Coupling, number[]>();
  for (const { coupling, unit } of units) if (!kept.has(coupling)) kept.set(coupling, [unit]);

  let left = room - total([...kept.keys()].map(({ weights }) => weights));
  for (const { coupling, unit } of units) {
    if (kept.get(coupling)![0] === unit) continue;
    left -= coupling.weights;
    if (left < 0) break;
    kept.get(coupling)!.push(unit);
  }
  for (const own of kept.values()) own.sort((a, b) => a - b);
  return kept;
}
