import path from "node:path";
import { mapValues, total } from "../../core/collections";
import { invariant, UserError } from "../../core/errors";
import { isFloat32 } from "../../core/tensor";
import { isObject, type JsonObject } from "../../formats/json";
import {
  checkExtent,
  externalExtents,
  type OnnxFile,
  readOnnx,
  readTensor,
  writeOnnx,
} from "../../formats/onnx/file";
import { precisionOf, shapeOf } from "../../formats/onnx/tensors";
import { encodeModel } from "../../runtime/onnx-schema";
import { staysInside } from "../checkpoint/folder";
import type { Modality, Model, Precision, WeightSource } from "../model";
import { type Anatomy, dissect } from "./anatomy";
import { Batcher } from "./batching";
import { copyCompanions, readCompanion, tokenizerOf } from "./companions";
import { refuseQuantised } from "./network";

export interface OnnxFileModel extends Model {
  readonly anatomy: Anatomy;
}

export const isOnnxModel = (model: Model): model is OnnxFileModel => "anatomy" in model;

/** Does not load ONNX Runtime. */
export async function openOnnxModel(given: string): Promise<Model> {
  const file = await readOnnx(path.resolve(given));
  refuseQuantised(file);
  for (const extent of externalExtents(file)) {
    if (!(await staysInside(path.dirname(file.path), extent.file))) {
      throw new UserError({
        problem: `${file.path} asks for weights from ${extent.file}, outside its own folder.`,
        fix: "Save the model again with its data beside it.",
      });
    }
    await checkExtent(file, extent);
  }
  return modelOfFile(file);
}

export async function modelOfFile(file: OnnxFile): Promise<OnnxFileModel> {
  const config = await readCompanion(file.path, "config.json");
  const anatomy = await dissect(file, config);
  const { signature, network, parameters, layers } = anatomy;
  const extents = externalExtents(file);
  const weights: WeightSource = {
    async read(name) {
      invariant(parameters.has(name), `${name} is not a parameter.`);
      const value = await readTensor(file, network.tensors.get(name)!);
      invariant(isFloat32(value), `${name} is not a float tensor.`);
      return value;
    },
  };
  const batcher = new Batcher(anatomy, weights);

  function savedPrecision(tensor: string, { precision }: { precision?: Precision }): Precision {
    const own = precisionOf(network.tensors.get(tensor)!);
    if (!precision || precision === own) return own;
    throw new UserError({
      problem: `An ONNX graph fixes the type of its weights: ${tensor} is ${own}, and cannot be saved as ${precision}.`,
      fix: "Leave the precision unset, and convert the output with an ONNX tool.",
    });
  }

  return {
    anatomy,
    path: file.path,
    format: "onnx",
    family: "onnx",
    files: [...new Set([file.path, ...extents.map((extent) => extent.file)])],
    task: signature.task,
    modality: modalityOf(anatomy, config),
    labels:
      signature.task === "classification" && isObject(config.id2label)
        ? Object.values(config.id2label).map(String)
        : undefined,
    parameters,
    layers,
    weights,
    outputFormats: ["onnx"],
    stages: (inputs, runtime) => batcher.stages(inputs, runtime),
    savedPrecision,
    savedBytes: () => encodeModel(file.model).length + total(extents.map(({ length }) => length)),
    tokenizer: () => tokenizerOf(file.path),
    async save({ format, path: target, precision, changes }) {
      invariant(format === "onnx", `An ONNX model cannot be saved as ${format}.`);
      for (const { tensor } of layers) savedPrecision(tensor, { precision });
      await writeOnnx(file, target, (name) =>
        changes?.has(name) ? changes.read(name).then(({ data }) => data) : undefined,
      );
      await copyCompanions(file.path, target);
    },
  };
}

/** For a graph that says nothing of its context, and has no config beside it. */
const USUAL_CONTEXT = 512;

function modalityOf({ signature, network }: Anatomy, config: JsonObject): Modality {
  if (!signature.text) {
    const inputs = mapValues(Object.fromEntries(signature.inputs), ({ dtype, shape }) => ({
      dtype,
      shape: shape.slice(1),
    }));
    return { kind: "tensors", inputs };
  }
  const firstPositive = (...values: unknown[]) => values.map(Number).find((value) => value > 0);
  const tables = network.nodes.flatMap(
    ({ opType, inputs }) => (opType === "Gather" && network.tensors.get(inputs[0]!)) || [],
  );
  return {
    kind: "text",
    inputs: [...signature.inputs.keys()],
    contextLength:
      firstPositive(
        signature.inputs.get("input_ids")!.shape[1],
        config.max_position_embeddings,
        config.n_positions,
      ) ?? USUAL_CONTEXT,
    vocabularySize: firstPositive(config.vocab_size, tables[0] && shapeOf(tables[0])[0]) ?? Infinity,
  };
}
