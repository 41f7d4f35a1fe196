import { range, total } from "../../../core/collections";

/** All preferences among `tasks` whose parts are multiples of 1 / `divisions`. */
export function simplexGrid(tasks: number, divisions: number): number[][] {
  const splits = (parts: number, left: number): number[][] =>
    parts === 1
      ? [[left]]
      : range(left + 1).flatMap((first) => splits(parts - 1, left - first).map((rest) => [first, ...rest]));
  return splits(tasks, divisions).map((counts) => counts.map((count) => count / divisions));
}

/** The volume that the points dominate below `reference`, where lower is better. It is summed in slabs. */
export function hypervolume(
  points: readonly (readonly number[])[],
  [limit, ...limits]: readonly number[],
): number {
  if (limit === undefined) return Number(points.length > 0);
  const inside = points.filter(([first]) => first! < limit).sort((a, b) => a[0]! - b[0]!);
  const slab = ([first]: readonly number[], index: number) =>
    ((inside[index + 1]?.[0] ?? limit) - first!) *
    hypervolume(
      inside.slice(0, index + 1).map((point) => point.slice(1)),
      limits,
    );
  return total(inside.map(slab));
}
