import { columnSquares } from "../../calibration/statistics";
import { total } from "../../core/collections";
import { UserError } from "../../core/errors";
import { formatShare } from "../../core/humanize";
import { Random } from "../../core/random";
import { countZeros, matrixShape, type Tensor, tensor } from "../../core/tensor";
import { abs, compute, type Expr, matmul, sub, where } from "../../graph";
import { reciprocals, scaleColumns } from "../../linalg/diagonal";
import { improveLowRank, type LowRank } from "../../linalg/low-rank";
import { type Contest, markLowest, type Mask, withoutMarked } from "../../linalg/select";
import { type LayerProblem, layerwise } from "../method";
import { formatTarget, shareOf, sparsityOf, type Target } from "../target";
import { fallBackToMagnitude, sawNothing, scaledMagnitudes } from "./scoring";

/** Subspace steps from the random start, before the first sparse part is chosen. */
const WARM_UP_STEPS = 4;
/** Keeps an unseen input's scale, as a share of the mean, away from zero. */
const LEAST_SCALE = 1e-6;

export const oats = layerwise({
  id: "oats",
  title: "OATS",
  summary:
    "Splits each matrix into a sparse and a low-rank part. The checkpoint is dense; the parts are saved beside it.",
  paper: "OATS: Outlier-Aware Pruning Through Sparse and Low Rank Decomposition",
  departures: [
    "Subspace iteration from the previous factors replaces a full SVD in each iteration.",
    "Parameters left over from rounding the rank down go to the sparse part.",
  ],
  needs: "activations",
  targets: ["unstructured", "pattern"],
  options: {
    rankShare: {
      default: 0.25,
      min: 0,
      max: 0.95,
      help: "Share of the remaining parameters in the low-rank part. Under a pattern they come on top of it.",
    },
    iterations: {
      default: 30,
      min: 1,
      integer: true,
      help: "Times that the two parts are refitted in turn.",
    },
    subspaceSteps: {
      default: 1,
      min: 1,
      integer: true,
      help: "Steps towards the exact SVD in each iteration.",
    },
    group: {
      default: "row",
      choices: ["row", "layer"],
      help: "The entries of the sparse part that compete with each other. A pattern has its own groups.",
    },
    scaled: { default: true, help: "Scale each column by its input's norm before splitting." },
  },
  presets: { paper: { iterations: 80, subspaceSteps: 4 } },
  statistics: () => [columnSquares],
  refinable: () => false,
  work: ({ rows, columns }, { iterations, subspaceSteps }) =>
    rows * columns * iterations * (1500 + (subspaceSteps + 1) * Math.min(rows, columns) * 0.4),
  async prune(problem, options) {
    const { weight, target, measured, runtime } = problem;
    if (sawNothing(measured, columnSquares)) return fallBackToMagnitude(problem, options.group);
    const [rows, columns] = matrixShape(weight);
    const { rank, contest } = budgetOf(rows, columns, target, options);
    const scales = options.scaled
      ? scalesOf(measured.get(columnSquares).data)
      : new Float32Array(columns).fill(1);
    const detailsOf = (sparse: Tensor) => {
      const parameters = rows * columns - countZeros(sparse) + rank * (rows + columns);
      return { rank, parameters, compression: 1 - parameters / (rows * columns) };
    };
    if (rank === 0) {
      const sparse = withoutMarked(weight, markLowest(scaledMagnitudes(weight, scales), contest));
      return { weight: sparse, details: detailsOf(sparse) };
    }

    const {
      mask,
      left,
      right: scaledRight,
    } = await decompose(problem, scaleColumns(weight, scales), { rank, contest, ...options });
    const right = scaleColumns(scaledRight, reciprocals(scales));
    const sparse = withoutMarked(await compute(runtime, [weight, left, right], remainder), mask);
    return {
      weight: await compute(runtime, [mask, weight, left, right], (removed, w, p, q) =>
        where(removed, matmul(p, q), w),
      ),
      factors: { sparse, left, right },
      details: detailsOf(sparse),
    };
  },
});

/** The rank, and which entries of the sparse part go, so that both parts together fit the budget. */
export function budgetOf(
  rows: number,
  columns: number,
  target: Target,
  { rankShare, group }: { rankShare: number; group: "row" | "layer" },
): { rank: number; contest: Contest } {
  const kept = (1 - sparsityOf(target)) / (target.kind === "pattern" ? 1 - rankShare : 1);
  if (target.kind === "pattern" && kept >= 1) {
    throw new UserError({
      problem: `The pattern ${formatTarget(target)} with rankShare ${rankShare} keeps ${formatShare(kept)} of the parameters.`,
      fix: `Choose a sparser pattern such as 2:8, or a rankShare below ${sparsityOf(target)}.`,
    });
  }
  const rank = shareOf((rankShare * kept) / (rows + columns), rows * columns);
  if (target.kind === "pattern")
    return { rank, contest: { length: target.of, losers: () => target.of - target.keep } };
  const entries = shareOf(kept, rows * columns) - rank * (rows + columns);
  const runs = group === "row" ? rows : 1;
  return {
    rank,
    contest: { length: (rows * columns) / runs, losers: (size) => size - Math.floor(entries / runs) },
  };
}

/** The inputs' norms, over their mean so that products of the scaled weights stay in range. */
function scalesOf(squares: Float32Array): Float32Array {
  const mean = total(squares) / squares.length;
  return squares.map((value) => Math.max(Math.sqrt(value / mean), LEAST_SCALE));
}

const remainder = (a: Expr, left: Expr, right: Expr) => sub(a, matmul(left, right));

/** Minimises |A - S - L|² over L and S in turn. S is A - L but for the marked entries. */
async function decompose(
  { runtime, seed }: LayerProblem,
  a: Tensor,
  {
    rank,
    contest,
    iterations,
    subspaceSteps,
  }: { rank: number; contest: Contest; iterations: number; subspaceSteps: number },
): Promise<LowRank & { mask: Mask }> {
  const [, columns] = matrixShape(a);
  const random = new Random(seed);
  let right = tensor(
    [rank, columns],
    Float32Array.from({ length: rank * columns }, () => random.normal()),
  );
  let lessSparse = a;
  for (let iteration = 1; ; iteration++) {
    let left!: Tensor;
    for (let step = iteration === 1 ? -WARM_UP_STEPS : 0; step < subspaceSteps; step++)
      ({ left, right } = await improveLowRank(runtime, lessSparse, right));
    const mask = markLowest(
      await compute(runtime, [a, left, right], (...parts) => abs(remainder(...parts))),
      contest,
    );
    if (iteration === iterations) return { left, right, mask };
    lessSparse = await compute(runtime, [mask, a, left, right], (removed, dense, p, q) =>
      where(removed, dense, matmul(p, q)),
    );
  }
}
