import { DIRECTION, directionalDerivative } from "../../../analysis/hessian-products";
import { Random } from "../../../core/random";
import { type Tensor, zeros } from "../../../core/tensor";
import { input, mul } from "../../../graph";
import type { Edits } from "../../../models/scope";
import type { Coupling, Scores } from "../../../models/structure";
import { Chain } from "../../../training/chain";
import { modelLoss } from "../../../training/model-loss";
import type { StructuredProblem } from "../../method";
import { ones } from "../common/gates";
import { type ProbePass, sampleBySample } from "../common/sample-gradients";
import { emptyScores } from "../common/scores";

export const CURVATURES = ["joint", "exact", "none"] as const;

/** The paper's W₁: `up_proj` in a gated MLP. */
const feederOf = ({ writers }: Coupling) => writers.at(-1)!;
const factorsOf = ({ name }: { name: string }) => `${name}/factors`;

/**
 * For each neuron, the mean over samples of |G| + |Q| / 2. With factors r on the outputs of W₁, G is the loss's
 * gradient in r, and Q is its Hessian times the direction that moves all of this layer's r by 1.
 */
export async function sensitivities(
  problem: StructuredProblem,
  curvature: (typeof CURVATURES)[number],
): Promise<Scores> {
  const { model, data, runtime, budget, seed } = problem;
  const scores = emptyScores(budget.couplings);
  const owners = new Map(budget.couplings.map((each) => [factorsOf(feederOf(each).layer), each]));
  const factors = new Map([...owners].map(([name, each]) => [name, ones([feederOf(each).layer.rows])]));
  const edits: Edits = {
    layerOutput({ layer, output }) {
      const own = factors.get(factorsOf(layer));
      return own ? mul(output, input(factorsOf(layer), own)) : output;
    },
  };
  const { links, batch } = await modelLoss({ model, data, runtime, batchSize: 1, edits });

  function add(coupling: Coupling, { data: terms }: Tensor, weight: number): void {
    const [own, { offset }] = [scores.get(coupling)!, feederOf(coupling)];
    for (const neuron of own.keys()) own[neuron]! += weight * Math.abs(terms[offset + neuron]!);
  }

  const names = new Set(owners.keys());
  if (curvature === "none") {
    const pass: ProbePass = { probes: factors, collect: (name, slope) => add(owners.get(name)!, slope, 1) };
    await sampleBySample(problem, { chain: new Chain(runtime, links, { names }), batch }, () => [pass]);
    return scores;
  }

  /** The gradient of ∇L · v is G in v, and Hv in r. `speedOf` gives each layer's part of v. */
  function passAlong(speedOf: (coupling: Coupling) => number): ProbePass {
    const probes = new Map(factors);
    const moving = new Map<string, [Coupling, weight: number]>();
    for (const [name, coupling] of owners) {
      const [{ layer, offset }, speed] = [feederOf(coupling), speedOf(coupling)];
      const direction = zeros([layer.rows]);
      direction.data.fill(speed, offset, offset + coupling.count);
      probes.set(DIRECTION + name, direction);
      if (speed !== 0) moving.set(DIRECTION + name, [coupling, 1]).set(name, [coupling, 0.5]);
    }
    function collect(name: string, gradient: Tensor): void {
      const [coupling, weight] = moving.get(name) ?? [];
      if (coupling) add(coupling, gradient, weight!);
    }
    return { probes, collect };
  }

  const random = new Random(seed);
  function* passes(): Generator<ProbePass> {
    // Random signs keep the other layers' curvature from adding up.
    if (curvature === "joint") yield passAlong(() => (random.below(2) ? 1 : -1));
    else for (const moved of budget.couplings) yield passAlong((coupling) => Number(coupling === moved));
  }
  const wanted = new Set([...names].flatMap((name) => [name, DIRECTION + name]));
  const chain = new Chain(runtime, directionalDerivative(links, names), { names: wanted });
  await sampleBySample(problem, { chain, batch }, passes);
  return scores;
}
