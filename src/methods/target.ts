import { UserError } from "../core/errors";
import { formatShare } from "../core/humanize";

/** How much of a layer goes: a share of its weights, or all but `keep` in each run of `of` inputs. */
export type Target =
  { kind: "unstructured"; sparsity: number } | { kind: "pattern"; keep: number; of: number };

export const sparsityOf = (target: Target): number =>
  target.kind === "pattern" ? 1 - target.keep / target.of : target.sparsity;

/** floor(share * count), safe from products such as 0.29 * 100 = 28.999…. */
export const shareOf = (share: number, count: number): number => Math.floor(share * count + 1e-9);

/** The spelling that `parseTarget` reads back. */
export const formatTarget = (target: Target): string =>
  target.kind === "pattern" ? `${target.keep}:${target.of}` : String(target.sparsity);

export const describeTarget = (target: Target): string =>
  target.kind === "pattern"
    ? `${formatTarget(target)} (${formatShare(sparsityOf(target))} removed)`
    : formatShare(target.sparsity);

/** Reads `0.5`, `50%` or `2:4`. */
export function parseTarget(value: string | number): Target {
  const text = String(value).trim();
  if (text.includes(":")) {
    const [keep = 0, of = 0] = /^(\d+):(\d+)$/.exec(text)?.slice(1).map(Number) ?? [];
    if (0 < keep && keep < of) return { kind: "pattern", keep, of };
    throw new UserError({
      problem: `The pattern "${text}" is impossible.`,
      fix: "Write N:M to keep N of every M weights, with 0 < N < M, such as 2:4.",
    });
  }
  const sparsity = text.endsWith("%") ? Number.parseFloat(text) / 100 : Number(text || Number.NaN);
  if (0 <= sparsity && sparsity < 1) return { kind: "unstructured", sparsity };
  throw new UserError({
    problem: `The sparsity "${text}" is impossible.`,
    fix: "Give the share of weights to remove, from 0 up to but not including 1, such as 0.5 or 50%.",
  });
}
