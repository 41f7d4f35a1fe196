import type { Reporter } from "../../core/reporter";
import type { Trained } from "../../training";

export const gotWorse = ({ heldOutLoss }: Pick<Trained, "heldOutLoss">): boolean =>
  heldOutLoss !== undefined && heldOutLoss.after > heldOutLoss.before;

/** For training whose result is kept either way. `rate` names the option that sets its learning rate. */
export function warnIfWorse(
  reporter: Reporter,
  trained: Pick<Trained, "heldOutLoss">,
  rate = "learningRate",
): void {
  if (!gotWorse(trained)) return;
  const { before, after } = trained.heldOutLoss!;
  reporter.warn(
    `Training raised the held-out loss from ${before.toFixed(3)} to ${after.toFixed(3)}. Lower ${rate}, or give more samples.`,
  );
}
