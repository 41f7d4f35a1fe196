import path from "node:path";
import { range } from "../../core/collections";
import { type Dataset, subset } from "../../data/dataset";
import type { WeightSource } from "../../models/model";
import { meanLoss, TEACHER, train } from "../../training";
import { descent, distance, usualRate } from "./descent";
import type { Length } from "./options";
import type { Planner } from "./planner";
import type { Setting } from "./setting";
import type { Shelf } from "./shelf";
import { beside, stageAlone } from "./states";
import type { Swept } from "./sweep";
import { drawSuccessors, variantsOf } from "./variants";
import { stepWork } from "./work";

export interface Distilled extends Length {
  readonly weights: WeightSource;
  readonly learningRate: number;
  readonly heldOutLoss: number;
}

/** The samples of one source that came through the sweep, with the dense network's states where they can be had. */
async function withStates(setting: Setting, { last, efforts }: Swept, source: number, prefix: string) {
  const data = source === 0 ? setting.fitting : setting.heldOut;
  if (!setting.separable || last.stage === 0) return undefined;
  return beside(data, await last.asData("dense", source, efforts.at(-1)!.fitSamples, prefix));
}

/** How far these weights' outputs are from the dense model's on the held-out samples: for logits, by KL divergence. */
export async function heldOutLoss(setting: Setting, swept: Swept, weights = swept.weights): Promise<number> {
  const { model, runtime, batchSize } = setting;
  const data = (await withStates(setting, swept, 1, TEACHER)) ?? setting.heldOut;
  return meanLoss({ model, runtime, batchSize, data, weights, distillation: { teacher: model.weights } });
}

/** Gives the data for a run of so many steps. */
async function lessons(setting: Setting, swept: Swept, shelf: Shelf): Promise<(steps: number) => Dataset> {
  const { model, fitting, runtime, batchSize, seed } = setting;
  if (model.task !== "causal-lm") {
    const data = (await withStates(setting, swept, 0, TEACHER)) ?? fitting;
    return () => data;
  }
  const states = await withStates(setting, swept, 0, "");
  const text = states ? subset(fitting, range(states.size)) : fitting;
  const successors = await shelf.once("successors", () =>
    drawSuccessors(states ? stageAlone(setting, swept.last.stage) : model, states ?? text, runtime, seed),
  );
  return (steps) => variantsOf(text, successors, Math.ceil((steps * batchSize) / text.size), seed);
}

/** Trains the kept weights of all the pruned layers together, to give the dense model's outputs. */
export async function distil(
  setting: Setting,
  swept: Swept,
  planner: Planner,
  shelf: Shelf,
): Promise<Distilled> {
  const { model, targets, runtime, reporter, batchSize, seed } = setting;
  const dataFor = await lessons(setting, swept, shelf);
  const moved = new Map<string, number>();
  for (const { tensor } of targets.keys())
    moved.set(tensor, distance(await swept.weights.read(tensor), await model.weights.read(tensor)));
  const common = {
    model,
    runtime,
    batchSize,
    seed,
    weights: swept.weights,
    distillation: { teacher: model.weights },
  };

  const learningRate = await shelf.once("rate", async () => {
    const steps = planner.trialSteps();
    if (steps === 0) return planner.given.learningRate ?? usualRate(model.layers);
    const trial = { ...common, ...descent(moved, { steps, forecasts: [] }), steps, data: dataFor(steps) };
    return bestRate(usualRate(model.layers), (rate) =>
      planner.timed("training", steps * stepWork(setting), async () => {
        const { weights } = await train({
          ...trial,
          learningRate: rate,
          reporter: { ...reporter, curve() {} },
          label: `Trying the rate ${rate}`,
        });
        return heldOutLoss(setting, swept, weights);
      }),
    );
  });

  const length = await shelf.once("length", () => planner.length());
  const firstForecast = length.forecasts[0]?.steps ?? length.steps;
  const revise = planner.reviser(length);
  const { weights } = await train({
    ...common,
    ...descent(moved, length),
    data: dataFor(firstForecast),
    learningRate,
    steps: planner.mostSteps(firstForecast),
    async isLast(step) {
      if (revise(step)) await shelf.put("length", length);
      await planner.noteTime();
      return step >= length.steps;
    },
    resume: { file: path.join(shelf.folder, "training.safetensors") },
    reporter: { ...reporter, progress: (phase, done) => reporter.progress(phase, done, length.steps) },
    label: "Distilling",
  });
  return { ...length, weights, learningRate, heldOutLoss: await heldOutLoss(setting, swept, weights) };
}

const RATE_FACTOR = 2.5;
const MOST_TRIALS = 4;

/** Walks from `start`, downwards if that gains and else upwards, for as long as the loss falls. */
export async function bestRate(start: number, lossAt: (rate: number) => Promise<number>): Promise<number> {
  let best = { rate: start, loss: await lossAt(start) };
  let factor = 1 / RATE_FACTOR;
  for (let trial = 1; trial < MOST_TRIALS; trial++) {
    const rate = Number((best.rate * factor).toPrecision(2));
    const loss = await lossAt(rate);
    if (loss < best.loss) best = { rate, loss };
    else if (trial === 1) factor = RATE_FACTOR;
    else break;
  }
  return best.rate;
}
