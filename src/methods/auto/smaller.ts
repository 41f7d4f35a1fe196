import { total } from "../../core/collections";
import { weightCount } from "../../models/matrix";
import type { Model } from "../../models/model";
import { squaredNorm } from "../../training/in-place";
import type { ModelProblem } from "../method";
import { resolveOptions } from "../options";
import { removalOf } from "../removal";
import { activationNorm } from "../structured/activation-norm";
import type { Fitted } from "./fitted";
import type { Setting } from "./setting";

/** How a size is reached: by MLP neurons or a convolution's channels, with the rest refitted. */
export const REMOVAL = removalOf({ units: "neurons", repair: true });

/** The same problem, for the model that is left once the units are gone. */
export async function withoutUnits(problem: ModelProblem): Promise<ModelProblem> {
  const model = await problem.removeUnits(activationNorm, resolveOptions(activationNorm));
  const byName = new Map([...problem.targets].map(([{ name }, target]) => [name, target]));
  const layers = model.layers.filter(({ name }) => byName.has(name));
  return { ...problem, model, targets: new Map(layers.map((layer) => [layer, byName.get(layer.name)!])) };
}

const weightsIn = ({ layers }: Model) => total(layers.map(weightCount));

export function asFitted(setting: Setting): Fitted {
  const { weights } = setting.model;
  const removed = 1 - weightsIn(setting.model) / weightsIn(setting.dense);
  return {
    weights,
    // Shapes differ, so it is taken to be what zeroing that share of the weights would give.
    async moved(tensor) {
      const value = await weights.read(tensor);
      return 0.6 * Math.sqrt((removed * squaredNorm(value)) / value.data.length);
    },
  };
}
