import path from "node:path";
import { type Format, FORMATS } from "../../models/model";
import { formatNamedBy, LISTED_SUFFIXES, splitSuffix, suffixOf } from "../../models/suffixes";
import { freeOutput } from "../runs/outputs";
import type { Services } from "../services";
import { enter, pick } from "../ui/pick";
import { displayPath, resolveInWorkspace } from "../workspace/folders";
import { isWithin } from "../workspace/paths";
import { type Draft, outputName } from "./draft";

export const FORMAT_ROWS: Record<Format, { label: string; description: string }> = {
  hf: { label: "Hugging Face", description: "a folder that transformers loads" },
  onnx: { label: "ONNX", description: "for ONNX Runtime; holds unequal widths without padding" },
  gguf: { label: "GGUF", description: "for llama.cpp; the Llama family only" },
  packed: { label: "Packed archive", description: "stores no zeros; only SparseLens reads it" },
};

/** By default beside the model where the output folder would be inside it, as when the model's folder is the workspace. */
export function outputOf({ settings, engine }: Services, draft: Draft): string {
  const wanted = settings.outputFolder(draft.model);
  const folder = isWithin(wanted, draft.model) ? path.dirname(draft.model) : wanted;
  return freeOutput(draft.out ?? path.join(folder, outputName(draft)), engine.jobs);
}

export async function askFormat(draft: Draft): Promise<void> {
  draft.format = await pick({
    title: "Format",
    canGoBack: true,
    placeholder: "Choose the output's format",
    choices: FORMATS.map((format) => ({
      ...FORMAT_ROWS[format],
      picked: format === draft.format,
      value: format,
    })),
  });
  draft.out &&= splitSuffix(draft.out)[0] + suffixOf(draft.format);
}

export async function askOutput({ engine }: Services, draft: Draft, current: string): Promise<void> {
  const typed = await enter({
    title: "Output",
    canGoBack: true,
    prompt: `A folder for a Hugging Face checkpoint, or a file that ends in ${LISTED_SUFFIXES}`,
    value: displayPath(current),
    objection: (text) => {
      if (!text) return "Name the output.";
      const wanted = resolveInWorkspace(text, draft.model);
      return freeOutput(wanted, engine.jobs) === wanted ? undefined : `${text} is taken. Choose a new name.`;
    },
  });
  if (typed === displayPath(current)) return;
  draft.out = resolveInWorkspace(typed, draft.model);
  draft.format = formatNamedBy(typed);
}
