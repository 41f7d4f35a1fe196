import { METHODS } from "../methods/registry";
import { openModel } from "../models/open";
import type { MethodSummary } from "./reports";

export async function listMethods(request: { model?: string }): Promise<MethodSummary[]> {
  const model = request.model === undefined ? undefined : await openModel(request.model);
  return METHODS.map((method) => {
    const { id, title, summary, paper, departures, needs, targets, options, presets } = method;
    return {
      id,
      title,
      summary,
      paper,
      departures,
      needs,
      targets,
      options,
      presets,
      objection: model && method.objection?.(model),
    };
  });
}
