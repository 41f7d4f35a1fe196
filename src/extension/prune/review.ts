import path from "node:path";
import { UserError } from "../../core/errors";
import { plural } from "../../core/humanize";
import type { DataOptions } from "../../data/dataset";
import type { DataSummary, RunRecord } from "../../jobs/reports";
import type { PruneRequest } from "../../jobs/requests";
import { describeTarget, parseTarget } from "../../methods/target";
import { freeOutput } from "../runs/outputs";
import type { Services } from "../services";
import { type Choice, enter, pick, type Position, separator, untilBack } from "../ui/pick";
import { withoutIcons } from "../ui/plain-text";
import { displayPath, resolveInWorkspace } from "../workspace/folders";
import { isWithin } from "../workspace/paths";
import { prediction } from "./choices";
import { type Draft, needsData, outputName, requestOf } from "./draft";
import { describeOptions, editOptions } from "./options";

export interface Decision {
  action: "prune" | "save";
  request: PruneRequest;
}

/** Accepting a row either ends the flow or changes the draft. */
type Row = Choice<Decision | (() => Promise<unknown>)>;

/** Shows what a dry run predicts, or why the engine refuses, until the user decides. */
export async function review(services: Services, draft: Draft, position: Position): Promise<Decision> {
  for (;;) {
    const request = requestOf(
      draft,
      draft.out ?? defaultOutput(services, draft),
      services.settings.resources(),
    );
    const choices = services.engine.ask("prune", { ...request, dryRun: true }).then(
      (plan) => [...planRows(draft, request, plan), ...settingRows(services, draft, request, plan)],
      (error: unknown) => [...refusalRows(error), ...settingRows(services, draft, request)],
    );
    const chosen = await pick({ ...position, placeholder: "Review, then press Enter to prune", choices });
    if (typeof chosen !== "function") return chosen;
    await untilBack(chosen);
  }
}

/** Beside the model where the output folder would be inside it, as when the model's folder is the workspace. */
function defaultOutput({ settings, engine }: Services, draft: Draft): string {
  const wanted = settings.outputFolder(draft.model);
  const folder = isWithin(wanted, draft.model) ? path.dirname(draft.model) : wanted;
  return freeOutput(path.join(folder, outputName(draft)), engine.jobs);
}

function planRows({ target }: Draft, request: PruneRequest, plan: RunRecord): Row[] {
  const { cost, effect } = prediction(plan);
  return [
    {
      label: `$(play) Prune${target === undefined ? "" : ` ${describeTarget(parseTarget(target))}`}`,
      description: cost,
      detail: effect,
      value: { action: "prune", request },
    },
    ...plan.warnings.slice(0, 3).map((warning) => ({ label: `$(warning) ${withoutIcons(warning)}` })),
    {
      label: "$(save) Save as Recipe",
      description: "to add per-layer rules, more steps or a sweep",
      value: { action: "save", request },
    },
  ];
}

function refusalRows(error: unknown): Row[] {
  if (!(error instanceof UserError)) throw error;
  return [{ label: `$(error) ${withoutIcons(error.problem)}`, detail: withoutIcons(error.fix) }];
}

function settingRows(
  { data, engine }: Services,
  draft: Draft,
  { out }: PruneRequest,
  plan?: RunRecord,
): Row[] {
  const { model, method } = draft;
  const within = (title: string) => ({ title, canGoBack: true });
  const row = (label: string, description: string, value: () => Promise<unknown>): Row => ({
    label,
    description: withoutIcons(description),
    value,
  });
  const rows = [
    needsData(draft) &&
      row("$(database) Calibration", describeData(draft.calibration, plan?.calibration), async () => {
        draft.calibration = await data.pick(model, "calibration", within("Calibration Data"));
      }),
    row("$(dashboard) Evaluation", describeData(draft.evaluation), async () => {
      draft.evaluation = await data.pickOrNone(model, "evaluation", within("Evaluation Data"));
    }),
    Object.keys(method.options).length > 0 &&
      row("$(settings) Options", describeOptions(draft), () => editOptions(draft, plan?.steps[0]?.options)),
    row("$(folder) Output", displayPath(out), async () => {
      const typed = await enter({
        ...within("Output"),
        prompt: "A folder for a Hugging Face checkpoint, or a file that ends in .gguf or .onnx",
        value: displayPath(out),
        objection: (text) => {
          if (!text) return "Name the output.";
          const wanted = resolveInWorkspace(text, model);
          return freeOutput(wanted, engine.jobs) === wanted
            ? undefined
            : `${text} is taken. Choose a new name.`;
        },
      });
      if (typed !== displayPath(out)) draft.out = resolveInWorkspace(typed, model);
    }),
  ];
  return [separator("change"), ...rows.filter((each) => each !== false)];
}

function describeData(data: DataOptions | undefined, drawn?: DataSummary): string {
  if (!data) return "none";
  const size = drawn && plural(drawn.samples, "sample") + (drawn.seqLen ? ` of ${drawn.seqLen} tokens` : "");
  return [data.files.map(displayPath).join(", "), size].filter(Boolean).join(" · ");
}
