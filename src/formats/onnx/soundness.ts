import { UserError } from "../../core/errors";
import { sizeOf } from "../../core/tensor";
import {
  ATTRIBUTE_TYPES,
  decodeModel,
  type OnnxAttribute,
  type OnnxGraph,
  type OnnxModel,
  type OnnxTensor,
} from "../../runtime/onnx-schema";
import { damaged } from "../bytes";
import { limited, LIMITS } from "../limits";
import { type Outline, requireModestMessage } from "../protobuf";
import { shapeOf } from "./tensors";

const TENSOR: Outline = { 13: {} };
/** A value's type, its tensor type, its shape, and each dimension. */
const VALUE: Outline = { 2: { 1: { 2: { 1: {} } } } };
const GRAPH: Outline = {
  // Nodes, their attributes, and the tensor or graph in one.
  get 1() {
    return { 5: { 5: TENSOR, 6: GRAPH } };
  },
  5: TENSOR,
  11: VALUE,
  12: VALUE,
  13: VALUE,
};

/** A model within the limits, whose graph keeps the rules that every walk over it relies on. */
export function decodeSoundModel(file: string, bytes: Uint8Array): OnnxModel {
  let model: OnnxModel;
  try {
    requireModestMessage(file, bytes, { 7: GRAPH });
    model = decodeModel(bytes);
  } catch (error) {
    throw error instanceof UserError ? error : damaged(file, "it is truncated, or is not an ONNX model");
  }
  if (!model.graph?.outputs.length) throw damaged(file, "it holds no ONNX graph");
  checkGraph(file, model.graph);
  return model;
}

function checkGraph(file: string, { initializers, nodes }: OnnxGraph): void {
  limited(file, initializers.length, LIMITS.tensors, "tensors");
  for (const stored of initializers) checkTensor(file, stored);
  // From the end, so that a cycle shows as a value that is read before it is made.
  const later = new Set<string>();
  for (const { opType, inputs, outputs, attributes } of nodes.toReversed()) {
    for (const name of outputs.filter(Boolean)) {
      if (later.has(name)) throw damaged(file, `two nodes give "${name}"`);
      later.add(name);
    }
    const early = inputs.find((name) => later.has(name));
    if (early) throw damaged(file, `no earlier node gives "${early}"`);
    for (const attribute of attributes) {
      if (!isSound(attribute)) throw damaged(file, `a ${opType} node has an impossible ${attribute.name}`);
      if (attribute.t) checkTensor(file, attribute.t);
      if (attribute.g) checkGraph(file, attribute.g);
    }
  }
}

function isSound({ name, type, t, i, ints = [] }: OnnxAttribute): boolean {
  if (type === ATTRIBUTE_TYPES.tensor) return Boolean(t);
  if (name === "transA" || name === "transB") return [0, 1].includes(Number(i));
  if (name === "group") return Number(i) >= 1;
  return (
    name !== "perm" ||
    ints
      .map(Number)
      .sort((a, b) => a - b)
      .every((axis, index) => axis === index)
  );
}

function checkTensor(file: string, stored: OnnxTensor): void {
  limited(`${stored.name} in ${file}`, stored.dims.length, LIMITS.dimensions, "dimensions");
  const shape = shapeOf(stored);
  if (![...shape, sizeOf(shape)].every((length) => Number.isSafeInteger(length) && length >= 0))
    throw damaged(file, `${stored.name} has the shape [${shape.join(", ")}]`);
}
