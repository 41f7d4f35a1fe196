import { copyOf } from "../../core/tensor";
import { EXPECTED, train } from "../../training";
import { descent, distance, usualRate } from "./descent";
import type { Effort } from "./options";
import type { Planner } from "./planner";
import type { Setting } from "./setting";
import { advance, type Passage } from "./stage";
import { beside, stageAlone } from "./states";
import { blockStepWork } from "./work";

/** Trains a pruned stage's kept weights to give the dense network's outputs, if the held-out samples gain by it. */
export async function reconstruct(
  setting: Setting,
  planner: Planner,
  passage: Passage,
  { fitSamples, blockSteps: steps }: Effort,
): Promise<void> {
  const { runtime, batchSize, seed } = setting;
  const { from, to, parameters } = passage;
  const { layers } = setting.stages[from.stage]!;
  const dataOf = async (source: number) =>
    beside(
      await from.asData("pruned", source, fitSamples),
      await to!.asData("dense", source, fitSamples, EXPECTED),
    );
  const moved = new Map(
    layers.map(({ tensor }) => [tensor, distance(parameters.pruned[tensor]!, parameters.dense[tensor]!)]),
  );

  await planner.timed("training", steps * blockStepWork(setting, from.stage), async () => {
    const { weights, heldOutLoss } = await train({
      ...descent(moved, { steps, forecasts: [] }),
      model: { ...stageAlone(setting, from.stage), task: "features" },
      weights: { read: async (name) => copyOf(parameters.pruned[name]!) },
      data: await dataOf(0),
      heldOut: { data: await dataOf(1) },
      learningRate: usualRate(layers) / 2,
      steps,
      batchSize,
      runtime,
      seed: seed + from.stage,
    });
    if (heldOutLoss!.after >= heldOutLoss!.before) return;
    for (const name of moved.keys()) parameters.pruned[name] = await weights.read(name);
    await advance(setting, passage, "pruned");
  });
}
