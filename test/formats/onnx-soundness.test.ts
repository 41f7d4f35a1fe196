import { test } from "vitest";
import { decodeSoundModel } from "../../src/formats/onnx/soundness";
import { encodeModel } from "../../src/runtime/onnx-schema";
import { expectRefusal } from "../support/checkpoints";
import { graphOf } from "../support/onnx";

const modelOf = (...nodes) => graphOf({ input: [1, 2], nodes, tensors: { w: [2, 2] } });

function edited(edit) {
  const model = modelOf("y = MatMul x w");
  edit(model.graph);
  return model;
}

const nested = (depth) =>
  edited(
    ({ nodes }) =>
      depth > 0 && nodes[0].attributes.push({ name: "body", type: 5, g: nested(depth - 1).graph }),
  );

test.each([
  [/no earlier node gives "b"/, modelOf("a = Identity b", "b = Identity a", "y = Add a b")],
  [/two nodes give "y"/, modelOf("y = Relu x", "y = Relu x")],
  [/impossible transB/, modelOf(["y = Gemm x w", { transB: 2 }])],
  [/impossible perm/, modelOf(["y = Transpose x", { perm: [0, 2] }])],
  [/has the shape \[-2, -2\]/, edited(({ initializers }) => (initializers[0].dims = [-2, -2]))],
  [/9 dimensions/, edited(({ initializers }) => (initializers[0].dims = Array(9).fill(1)))],
  [/100001 tensors/, edited((graph) => (graph.initializers = Array(100_001).fill({})))],
  [/levels of nesting/, nested(22)],
])("explains %s", (words, model) =>
  expectRefusal(() => decodeSoundModel("a.onnx", encodeModel(model)), words),
);
