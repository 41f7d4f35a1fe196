import { writeFile } from "node:fs/promises";
import { total } from "../../core/collections";
import { sizeOf } from "../../core/tensor";
import { writeWithInitializers } from "../../formats/onnx/streaming";
import { isFloat } from "../../formats/onnx/tensors";
import { FLOAT_BYTES, type FloatPrecision } from "../../formats/precision";
import { modelOf } from "../../runtime/onnx-schema";
import { withChanges } from "../changes";
import type { Checkpoint } from "../checkpoint/checkpoint";
import type { FamilyArchitecture } from "../families/architecture";
import { FORMATS, type Model, type SaveOptions } from "../model";
import { COMPANION_NAMES } from "../onnx/companions";
import { provenanceEntry } from "../onnx/provenance";
import { joinStages } from "../trace";
import { exportedGraph } from "./graph";
import { StoredWeights } from "./weights";

type FamilyModel = Model & FamilyArchitecture;

/** About how much of the file is the graph, for each parameter. */
const GRAPH_BYTES = 600;

/** The model, which can now be saved as ONNX too. */
export function withOnnxExport<Given extends FamilyModel>(model: Given, checkpoint: Checkpoint): Given {
  return {
    ...model,
    outputFormats: FORMATS.filter((format) => format === "onnx" || model.outputFormats.includes(format)),
    savedPrecision: (tensor, options) =>
      options.format === "onnx" ? precisionOf(model, tensor, options) : model.savedPrecision(tensor, options),
    savedBytes(changed, options) {
      if (options.format !== "onnx") return model.savedBytes(changed, options);
      return total(
        [...model.parameters].map(
          ([tensor, shape]) => GRAPH_BYTES + sizeOf(shape) * FLOAT_BYTES[precisionOf(model, tensor, options)],
        ),
      );
    },
    async save(options) {
      if (options.format !== "onnx") return model.save(options);
      await writeAsOnnx(model, options);
      const companions = checkpoint.companions();
      for (const name of COMPANION_NAMES) {
        const file = companions.get(name);
        if (file) await writeFile(`${options.path}.${name}`, await file.read(), { flag: "wx" });
      }
    },
  };
}

/** Weights have the types that a Hugging Face folder would give them. */
const precisionOf = (model: Model, tensor: string, { precision }: Pick<SaveOptions, "precision">) =>
  model.savedPrecision(tensor, { format: "hf", precision }) as FloatPrecision;

/** Past `largestFile` bytes, the weights go to a file of their own. */
export async function writeAsOnnx(
  model: FamilyModel,
  { path, changes, compact, precision }: Omit<SaveOptions, "format">,
  largestFile?: number,
): Promise<void> {
  const { task, modality } = model;
  const weights = new StoredWeights(model, {
    weights: (changes ? withChanges(model, changes) : model).weights,
    precisionOf: (tensor) => precisionOf(model, tensor, { precision }),
    compact,
  });
  const graph = exportedGraph(model, joinStages(await model.stages()), weights);
  const read = new Set(graph.nodes.flatMap(({ inputs }) => inputs));
  const tensors = [...weights.tensors.values()].filter(({ stored }) => read.has(stored.name));
  const provenance = provenanceEntry({
    task,
    contextLength: modality.kind === "text" ? modality.contextLength : undefined,
    spared: tensors
      .filter(
        ({ stored }) =>
          stored.dims.length > 1 && isFloat(stored.dataType) && !weights.layers.has(stored.name),
      )
      .map(({ stored }) => stored.name),
  });
  await writeWithInitializers(path, { ...modelOf(graph), metadata: [provenance] }, tensors, largestFile);
}
