import { type Explanation, UserError } from "../../../core/errors";
import type { Architecture } from "../../../models/model";
import { hasLabels } from "../../../training";
import type { StructuredProblem } from "../../method";

const NO_LOSS_FIX = "Use activation-norm with repair=true, which needs no labels.";

/** The objection of a method that follows the cross-entropy. */
export const lacksCrossEntropy = ({ task }: Architecture): Explanation | undefined =>
  task === "causal-lm" || task === "classification"
    ? undefined
    : {
        problem: "This method learns from next tokens or class labels, and the model predicts neither.",
        fix: NO_LOSS_FIX,
      };

export function requireLabels({ model, data }: StructuredProblem): void {
  if (hasLabels(model, data)) return;
  throw new UserError({
    problem: "This method follows a classifier's cross-entropy, and the calibration data has no labels.",
    fix: `Give labelled data. ${NO_LOSS_FIX.replace("Use", "Or use")}`,
  });
}
