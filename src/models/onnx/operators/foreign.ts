import { mapValues, range } from "../../../core/collections";
import { allocate, type TensorType } from "../../../core/tensor";
import { type Expr, foreign, type Kernel, scalar, vector } from "../../../graph";
import { emit } from "../../../graph/emit";
import { attribute, encodeModel, modelOf, type OnnxAttribute } from "../../../runtime/onnx-schema";
import { executable, type Runtime } from "../../../runtime/runtime";
import { attributeOf, operatorOf } from "../network";
import type { Call } from "./call";

interface Spelling {
  opType: string;
  operands: readonly (Expr | undefined)[];
  attributes: OnnxAttribute[];
}

/** The node as today's opset spells it. */
function lifted(call: Call): Spelling {
  const { node, operands, context } = call;
  const { opType, attributes } = node;
  const without = (name: string) => attributes.filter((found) => found.name !== name);
  if (opType.startsWith("Reduce") && call.list("axes"))
    return { opType, operands: [call.x, vector(call.list("axes")!, "int64")], attributes: without("axes") };
  if (opType === "TopK" && context.opset < 10)
    return { opType, operands: [call.x, vector([call.int("k", 1)], "int64")], attributes: without("k") };
  if (opType === "Scatter") return { opType: "ScatterElements", operands, attributes };
  if (opType === "Upsample" || (opType === "Resize" && context.opset < 11)) {
    return {
      opType: "Resize",
      operands: [call.x, undefined, operands[1] ?? vector(attributeOf(node, "scales")!.floats!)],
      attributes: [
        attribute.string("mode", call.text("mode", "nearest").replace("bilinear", "linear")),
        attribute.string("coordinate_transformation_mode", "asymmetric"),
        attribute.string("nearest_mode", "floor"),
      ],
    };
  }
  if (opType === "GridSample" && context.opset < 20) {
    const mode = attribute.string("mode", call.text("mode", "bilinear").replace(/^bi/, ""));
    return { opType, operands, attributes: [...without("mode"), mode] };
  }
  return { opType, operands, attributes };
}

/** The node run as it is, with outputs of these types. */
export function foreignOutputs(call: Call, types: readonly TensorType[]): Expr[] {
  const { opType, operands, attributes } = lifted(call);
  const kernel: Omit<Kernel, "outputCount"> = {
    opType,
    domain: operatorOf(call.node) === call.node.opType ? undefined : call.node.domain,
    attributes,
    omittedInputs: range(operands.length).filter((position) => !operands[position]),
  };
  return foreign(
    kernel,
    operands.flatMap((operand) => operand ?? []),
    types,
  );
}

/** Learns a node's output types by running it, with zeros for whatever is not constant. */
export async function probeTypes(call: Call, runtime: Runtime): Promise<TensorType[]> {
  const count = call.node.outputs.findLastIndex(Boolean) + 1;
  const { graph, inputs } = emit(
    foreignOutputs(
      call,
      range(count).map(() => scalar(0)),
    ),
    { shortcuts: false },
  );
  const untyped = { ...graph, outputs: graph.outputs.map(({ name }) => ({ name })) };
  const types = Object.fromEntries(graph.inputs.map(({ name }, index) => [name, inputs[index]!]));
  const values = await runtime.run(
    executable(encodeModel(modelOf(untyped))),
    mapValues(types, ({ dtype, shape }) => allocate(dtype, shape)),
  );
  return graph.outputs.map(({ name }) => ({ dtype: values[name]!.dtype, shape: values[name]!.shape }));
}
