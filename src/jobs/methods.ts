import { METHODS } from "../methods/registry";
import { openModel } from "../models/open";
import { missingFactors } from "./factors";
import type { MethodSummary } from "./reports";

export async function listMethods(request: { model?: string }): Promise<MethodSummary[]> {
  const model = request.model === undefined ? undefined : await openModel(request.model);
  return Promise.all(
    METHODS.map(async (method) => {
      const { id, title, summary, paper, departures, needs, targets, options, presets } = method;
      const objection = model && (method.objection?.(model) ?? (await missingFactors(model, method)));
      const declared = { id, title, summary, paper, departures, needs, targets, options, presets };
      return { ...declared, removesUnits: method.kind === "structured", objection };
    }),
  );
}
