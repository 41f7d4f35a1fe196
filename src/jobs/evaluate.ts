import { compare, isScorable, score } from "../analysis/quality";
import { UserError } from "../core/errors";
import { loadData } from "../data/load";
import { openModel } from "../models/open";
import type { JobReporter } from "./context";
import type { Evaluation } from "./reports";
import type { EvaluateRequest } from "./requests";
import { withRuntime } from "./resources";

export async function evaluate(request: EvaluateRequest, reporter: JobReporter): Promise<Evaluation> {
  const model = await openModel(request.model);
  const reference = request.reference === undefined ? undefined : await openModel(request.reference);
  const { data, summary } = await loadData(model, request.data, "evaluation", reporter);
  const scorable = isScorable({ model, data });
  if (!scorable && !reference) {
    throw new UserError({
      problem:
        model.task === "classification"
          ? "The data has no labels to score against."
          : `A ${model.task} model has no accuracy or perplexity.`,
      fix: "Name a model to measure agreement with (--reference), such as the one that this was pruned from.",
    });
  }
  return withRuntime(request.resources, reporter, async (runtime) => {
    const options = {
      model,
      data,
      runtime,
      onProgress: (share: number) => reporter.progress("Evaluating", share, 1),
    };
    const agreement = reference && (await compare(options, reference));
    const own = scorable ? await score(options) : agreement!;
    return { model: model.path, ...agreement, ...own, data: summary };
  });
}
