import { range } from "../../../core/collections";
import {
  add,
  cast,
  div,
  equal,
  type Expr,
  mul,
  slice,
  softmax,
  sum,
  topIndices,
  unsqueeze,
  vector,
} from "../../../graph";
import type { Scope } from "../../scope";
import { ConfigError } from "../config";
import { KEPT } from "./heads";
import { GATED_NAMES, gatedMlp, type GatedNames, type Mlp } from "./mlp";

export interface Mixture extends Mlp {
  experts: number;
  /** Where the config states their number. */
  expertsField: string;
  perToken: number;
  /** Whether the chosen experts' shares are scaled to sum to 1. */
  normalised: boolean;
  names?: GatedNames;
}

/**
 * Routed experts. Shapes are static, so each expert runs on every token; those not routed to it get no
 * share of its output, and count in none of its statistics.
 */
export function mixtureOfExperts(scope: Scope, x: Expr, mixture: Mixture): Expr {
  const { experts, perToken, normalised, names: [gate, up, down] = GATED_NAMES } = mixture;
  if (perToken > experts) {
    throw new ConfigError("num_experts_per_tok", {
      problem: `Each token cannot go to ${perToken} experts: there are only ${experts}.`,
      fix: `Set num_experts_per_tok to at most ${experts}.`,
    });
  }
  scope.units({
    kind: "experts",
    module: "experts",
    stated: experts,
    field: mixture.expertsField,
    least: perToken,
    writers: { gate: [1] },
  });
  const scores = scope.linear("gate", x, experts, KEPT);
  const probabilities = softmax(scope.edits.routerScores?.(scope.nameOf("gate.weight"), scores) ?? scores);
  const choices = unsqueeze(topIndices(probabilities, perToken), -1);
  const routed = sum(cast(equal(choices, vector(range(experts), "int64")), "float32"), -2);
  const kept = mul(probabilities, routed);
  const shares = normalised ? div(kept, sum(kept, -1, { keepAxes: true })) : kept;
  return range(experts)
    .map((expert) => {
      const column = (values: Expr) => slice(values, -1, expert, expert + 1);
      const own = (name: string) => `experts.${expert}.${name}`;
      const output = gatedMlp(scope.counting(column(routed)), x, mixture, [own(gate), own(up), own(down)]);
      return mul(output, column(shares));
    })
    .reduce((total, output) => add(total, output));
}
