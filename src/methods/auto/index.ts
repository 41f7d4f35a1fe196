import { UserError } from "../../core/errors";
import { formatDuration, formatNumber } from "../../core/humanize";
import { type ModelProblem, type ModelSolution, wholeModel } from "../method";
import { formatTarget } from "../target";
import { usualRate } from "./descent";
import { distil, heldOutLoss } from "./distil";
import { OPTIONS, readGiven, type Settings, type SolverId, spelledOut } from "./options";
import { type Clock, Pace } from "./pace";
import { Planner } from "./planner";
import { measureSensitivities, type Sensitivity, sharedOut, sharers } from "./sensitivity";
import { type Setting, settingOf } from "./setting";
import { Shelf } from "./shelf";
import { sweep } from "./sweep";
import { peakTrainingBytes } from "./work";

export const auto = wholeModel({
  id: "auto",
  title: "Auto",
  summary:
    "The best model for the time you have: fits each layer to the dense network, then distils. Start here.",
  needs: "training",
  targets: ["unstructured", "pattern"],
  options: OPTIONS,
  memory: ({ layers }, settings) => peakTrainingBytes(layers, settings),
  objection(_model, _target, settings) {
    try {
      return void (settings && readGiven(settings));
    } catch (error) {
      if (error instanceof UserError) return error;
      throw error;
    }
  },
  prune: (problem, settings) =>
    pruneAutomatically(problem, settings, () => (performance.now() - problem.started) / 1000),
});

const USUAL_SPREAD = 0.2;
/** Operations a second on one thread, and on a GPU. They are hopeful, since samples that are dropped stay so. */
const [THREAD_SPEED, GPU_SPEED] = [6e10, 5e12];
const TOLERANCE = 1.2;

export async function pruneAutomatically(
  problem: ModelProblem,
  settings: Settings,
  clock: Clock,
): Promise<ModelSolution> {
  const { model, targets, runtime, reporter } = problem;
  const setting = await settingOf(problem);
  const shelf = new Shelf(problem.scratch);
  const spent = (await shelf.find<number>("seconds")) ?? 0;
  const speed = runtime.device === "cpu" ? THREAD_SPEED * runtime.threads : GPU_SPEED;
  const pace =
    settings.minutes > 0 ? new Pace(60 * settings.minutes, () => spent + clock(), speed) : undefined;
  const planner = new Planner(setting, settings, shelf, pace);

  const sensitivitySamples = await shelf.once("sensitivity samples", () => planner.sensitivitySamples());
  const sensitivities =
    sensitivitySamples > 0
      ? await shelf.once("sensitivities", () => measureSensitivities(setting, sensitivitySamples))
      : undefined;
  const { swept, spread, judge, tried } = await bestSweep(setting, planner, shelf, sensitivities);
  for (const warning of swept.warnings) reporter.warn(warning);

  const distils = await shelf.once("distils", () => planner.length().steps > 0);
  const before = distils ? await judge() : undefined;
  const distilled = distils ? await distil(setting, swept, planner, shelf) : undefined;
  const kept = distilled && distilled.heldOutLoss < before! ? distilled : undefined;
  if (distilled && !kept) {
    reporter.warn(
      `Distillation took the held-out loss from ${formatNumber(before!)} to ${formatNumber(distilled.heldOutLoss)}, so it was left out. More calibration data, or a lower learningRate, may help.`,
    );
  }
  for (const { tensor } of targets.keys())
    await problem.write(tensor, await (kept ?? swept).weights.read(tensor));
  if (pace && pace.now() > TOLERANCE * pace.budget) {
    reporter.warn(
      `The run took ${formatDuration(pace.now())}, and could not be fitted into ${formatDuration(pace.budget)}.`,
    );
  }

  const { steps = 0, forecasts = [], learningRate = usualRate(model.layers) } = kept ?? {};
  const decisions = { sensitivitySamples, spread, efforts: swept.efforts, steps, forecasts, learningRate };
  return {
    chosen: spelledOut(settings, decisions),
    details: {
      heldOutSamples: setting.heldOut.size,
      tried,
      heldOutLoss: distilled && { fitted: before, distilled: distilled.heldOutLoss },
    },
  };
}

/** Prunes in the usual way and, where that is cheap, in a second. The held-out samples choose between them. */
async function bestSweep(
  setting: Setting,
  planner: Planner,
  shelf: Shelf,
  sensitivities?: Map<string, Sensitivity>,
) {
  async function attempt(solver: SolverId, spread: number) {
    const own = shelf.within(`${solver}-${spread}`);
    const targets = sensitivities ? await sharedOut(setting, sensitivities, spread) : setting.targets;
    const swept = await sweep(setting, { solver, targets, sensitivities }, planner, own);
    return {
      solver,
      spread,
      swept,
      judge: () => own.once("held-out loss", () => heldOutLoss(setting, swept)),
    };
  }

  const { given } = planner;
  const shares = sensitivities && sharers(setting).length > 1;
  const usual = await attempt("mosp", shares ? (given.spread ?? USUAL_SPREAD) : 0);
  const isTwoOfFour = [...setting.targets.values()].every((target) => formatTarget(target) === "2:4");
  const isOpen = isTwoOfFour ? !given.effort(0).solver : shares && given.spread === undefined;
  if (!isOpen || !(await shelf.once("second sweep", () => planner.affordsSecondSweep())))
    return { ...usual, tried: undefined };

  const other = await attempt(isTwoOfFour ? "prox24" : "mosp", 0);
  const tried = [];
  for (const { solver, spread, judge } of [usual, other])
    tried.push({ solver, spread, heldOutLoss: await judge() });
  return { ...(tried[1]!.heldOutLoss < tried[0]!.heldOutLoss ? other : usual), tried };
}
