import { statSync } from "node:fs";
import path from "node:path";
import { groupBy } from "../../core/collections";
import { UserError } from "../../core/errors";
import { plural } from "../../core/humanize";
import { readText } from "../../formats/text";
import { type JobReporter, silentJob } from "../context";
import { prune } from "../prune";
import { prepare } from "../prune/prepare";
import type { RunRecord } from "../reports";
import type { PruneRequest, Resources } from "../requests";
import { type CheckedRun, checkRecipe, isError } from "./check";
import { refusal } from "./read";

export interface RunRecipeRequest {
  recipe: string;
  dryRun?: boolean;
  /** True repeats every run. `outdated` replaces what differs, and still skips what is finished. */
  force?: boolean | "outdated";
  /** Those that are set override the recipe's. */
  resources?: Resources;
  /** For what neither `resources` nor the recipe sets, such as the editor's settings. */
  defaultResources?: Resources;
}

export interface RecipeResult {
  recipe: string;
  /** In the sweep's order. A run that was already finished gives its earlier record. */
  runs: RunRecord[];
}

/** Later ones win. `auto` is the lack of a choice, so it overrides nothing. */
const merged = (...layers: (Resources | undefined)[]): Resources =>
  Object.fromEntries(
    layers
      .flatMap((layer) => Object.entries(layer ?? {}))
      .filter(([, value]) => (value ?? "auto") !== "auto"),
  );

async function readChecked(recipe: string): Promise<CheckedRun[]> {
  if (!statSync(recipe, { throwIfNoEntry: false })?.isFile()) {
    throw new UserError({
      problem: `There is no recipe file at ${recipe}.`,
      fix: "Name a *.sparselens.yaml file.",
    });
  }
  const text = await readText(recipe);
  const { runs, problems } = await checkRecipe({ recipe, text });
  if (runs.length === 0) throw refusal(problems.filter(isError), text, recipe);
  return runs;
}

function refuseOutdated(runs: readonly CheckedRun[]): void {
  const [first, ...others] = runs.flatMap(({ request, status }) =>
    status.kind === "outdated" ? `The output ${request.out} exists, but ${status.reason}.` : [],
  );
  if (!first) return;
  throw new UserError({
    problem:
      first +
      (others.length > 0 ? ` There would be a clash with ${plural(others.length, "other output")} too.` : ""),
    fix: "Move it away, change output in the recipe, or pass --force to repeat every run.",
  });
}

/** Loads each distinct choice of data once, so that the last run's bad data stops the first. */
async function requireLoadable(requests: readonly PruneRequest[]): Promise<void> {
  const keyOf = ({ model, data, evaluation }: PruneRequest) => JSON.stringify([model, data, evaluation]);
  // The first run checks its own before it does any work.
  const [, ...later] = groupBy(requests, keyOf).values();
  for (const [request] of later) await prepare(request!, silentJob);
}

/** Checks every run, then carries out in order those that are not finished. */
export async function runRecipe(given: RunRecipeRequest, reporter: JobReporter): Promise<RecipeResult> {
  const { dryRun, force } = given;
  const recipe = path.resolve(given.recipe);
  const checked = await readChecked(recipe);
  if (!dryRun && !force) refuseOutdated(checked);
  const runs = checked.map(({ label, request, status }) => ({
    label,
    earlier: status.kind === "finished" && force !== true && !dryRun ? status.record : undefined,
    request: {
      ...request,
      dryRun,
      force: force ? true : undefined,
      resources: merged(given.defaultResources, request.resources, given.resources),
    },
  }));
  await requireLoadable(runs.filter(({ earlier }) => !earlier).map(({ request }) => request));

  const records: RunRecord[] = [];
  for (const [index, { label, earlier, request }] of runs.entries()) {
    const place = runs.length > 1 ? `Run ${index + 1} of ${runs.length}: ` : "";
    if (earlier) reporter.info(`${place}${request.out} is already finished.`);
    else if (place) reporter.info(place + label);
    const progress: JobReporter["progress"] = (phase, done, total) =>
      reporter.progress(place + phase, done, total);
    records.push(earlier ?? (await prune(request, { ...reporter, progress })));
  }
  return { recipe, runs: records };
}
