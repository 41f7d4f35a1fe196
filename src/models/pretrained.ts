import { type Explanation, UserError } from "../core/errors";
import { plural } from "../core/humanize";
import { sameShape, type Shape } from "../core/tensor";
import type { Checkpoint } from "./checkpoint/checkpoint";
import { architectureOf } from "./families/registry";
import { familyModel } from "./family-model";
import type { Architecture, Model } from "./model";

/** A tensor on which a config and its weights disagree. */
export interface TensorMismatch extends Explanation {
  tensor: string;
}

const written = (shape: Shape) => `[${shape.join(", ")}]`;
/** A name with `#` for each block or expert number. */
export const unnumbered = (name: string) => name.replaceAll(/(?<=^|\.)\d+(?=\.)/g, "#");

/**
 * Every tensor that is missing, has the wrong shape, or belongs to a block or an expert that the
 * config does not have. Other extra tensors, such as buffers and unused heads, are no fault.
 */
export function tensorMismatches(
  { parameters }: Architecture,
  tensors: ReadonlyMap<string, Shape>,
): TensorMismatch[] {
  const mismatches: TensorMismatch[] = [];
  const fix = "Use the config.json that came with these weights.";
  for (const [tensor, expected] of parameters) {
    const found = tensors.get(tensor);
    if (!found) {
      const problem = `The config needs the tensor ${tensor}, which the weights lack.`;
      mismatches.push({ tensor, problem, fix: `${fix} If it is that one, download the weights again.` });
    } else if (!sameShape(found, expected)) {
      const problem = `The tensor ${tensor} is ${written(found)}, but the config makes it ${written(expected)}.`;
      mismatches.push({ tensor, problem, fix });
    }
  }
  const kinds = new Set([...parameters.keys()].map(unnumbered));
  for (const tensor of tensors.keys()) {
    if (parameters.has(tensor) || !kinds.has(unnumbered(tensor))) continue;
    const problem = `The weights have the tensor ${tensor}, of a block or expert that the config lacks.`;
    mismatches.push({ tensor, problem, fix });
  }
  return mismatches;
}

/** A Hugging Face or GGUF checkpoint as a model, once its tensors are seen to fit its config. */
export function pretrainedModel(checkpoint: Checkpoint): Model {
  const { config, tensors } = checkpoint;
  const architecture = architectureOf(config, new Set(tensors.keys()));
  const [first, ...others] = tensorMismatches(architecture, tensors);
  if (first) {
    const more =
      others.length > 0 ? ` There is a mismatch in ${plural(others.length, "other tensor")} too.` : "";
    throw new UserError({
      problem: first.problem + more,
      fix: config.quantization_config
        ? "This checkpoint is quantised: use its unquantised original."
        : first.fix,
    });
  }
  return familyModel(checkpoint, architecture);
}
