import { messageOf } from "../../core/errors";
import { formatBytes, formatCount, plural } from "../../core/humanize";
import type { Services } from "../services";
import { displayPath } from "../workspace/folders";
import { modelName } from "../workspace/model-files";
import { icon, onClick, type Row } from "./tree";

/** Pruned models are listed as runs, and not again here. */
export async function modelRows({ models, runs, engine }: Services): Promise<Row[]> {
  const [all, finished] = await Promise.all([models.all(), runs.all()]);
  const outputs = new Set(finished.map(({ output }) => output));
  const describe = async (model: string) => {
    const { family, parameters, bytes } = await engine.ask("inspect", { model, countZeros: false });
    const facts = [
      family,
      parameters && `${formatCount(parameters)} parameters`,
      bytes && formatBytes(bytes),
    ];
    return `${model}\n${facts.filter(Boolean).join(" · ")}`;
  };
  return all
    .filter((model) => !outputs.has(model))
    .map((model) => {
      const count = finished.filter(({ record }) => record.input.path === model).length;
      return {
        id: model,
        model,
        label: modelName(model),
        description: [
          displayPath(model) !== modelName(model) && displayPath(model),
          count && plural(count, "run"),
        ]
          .filter(Boolean)
          .join(" · "),
        iconPath: icon("layers"),
        contextValue: "sparselens.model",
        command: onClick("sparselens.showLayers", model),
        describe: () => describe(model).catch(messageOf),
      };
    });
}
