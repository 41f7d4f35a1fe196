import { range } from "../../core/collections";
import { rawBytes, sameShape, type Shape, type Tensor, tensor } from "../../core/tensor";
import { packBits, packedLength, unpackBits } from "../../formats/bits";
import { damaged } from "../../formats/bytes";
import { namedTensors, type OnnxFile, readTensor } from "../../formats/onnx/file";
import { FLOAT_TYPES, shapeOf, UINT8 } from "../../formats/onnx/tensors";
import type { Kernel } from "../../graph";
import { attribute, type OnnxNode, type OnnxTensor } from "../../runtime/onnx-schema";
import { codesOf, type Grid, weightsOf } from "../compact";
import { intAttribute, operatorOf } from "./network";

// ONNX Runtime's MatMulNBits multiplies by a matrix of codes, which stay small in memory as well as on disk.

export interface LowBitLayout extends Pick<Grid, "bits" | "groupSize"> {
  rows: number;
  columns: number;
}

/** The operator has no 3-bit form. */
const storedBits = (bits: number) => (bits === 3 ? 4 : bits);

export const lowBitKernel = ({
  rows,
  columns,
  bits,
  groupSize,
}: LowBitLayout): Omit<Kernel, "outputCount"> => ({
  opType: "MatMulNBits",
  domain: "com.microsoft",
  attributes: Object.entries({ N: rows, K: columns, bits: storedBits(bits), block_size: groupSize }).map(
    ([name, value]) => attribute.int(name, value),
  ),
});

interface Operand {
  suffix: string;
  dataType: number;
  shape: Shape;
  encode(grid: Grid, weight: () => Promise<Tensor>): Promise<Uint8Array>;
}

/** The operator's inputs after the data. Each row of codes is filled up to whole groups. */
export function lowBitOperands({ rows, columns, groupSize, ...layout }: LowBitLayout): Operand[] {
  const bits = storedBits(layout.bits);
  const groups = Math.ceil(columns / groupSize);
  const [groupBytes, zeroPointBytes] = [packedLength(groupSize, bits), packedLength(groups, bits)];
  return [
    {
      suffix: "codes",
      dataType: UINT8,
      shape: [rows, groups, groupBytes],
      encode: async (grid, weight) =>
        packBits(withRowLength(codesOf((await weight()).data, grid), rows, groups * groupSize), bits),
    },
    {
      suffix: "steps",
      dataType: FLOAT_TYPES.float32,
      shape: [rows, groups],
      encode: async ({ steps }) => rawBytes(steps),
    },
    {
      suffix: "zero_points",
      dataType: UINT8,
      shape: [rows, zeroPointBytes],
      encode: async ({ zeroPoints }) =>
        packBits(withRowLength(new Uint8Array(zeroPoints.data), rows, (zeroPointBytes * 8) / bits), bits),
    },
  ];
}

/** Cuts each row short, or fills it up with zeros. */
function withRowLength(values: Uint8Array, rows: number, length: number): Uint8Array {
  const given = values.length / rows;
  const result = new Uint8Array(rows * length);
  for (const row of range(rows))
    result.set(values.subarray(row * given, row * given + Math.min(given, length)), row * length);
  return result;
}

/** The file with a float product in place of each low-bit one that we wrote. The floats are computed when read. */
export function widenLowBit(file: OnnxFile): OnnxFile {
  const { graph } = file.model;
  const tensors = namedTensors(graph);
  const derived = new Map<string, () => Promise<Tensor>>();
  const initializers = new Set(graph.initializers);

  const nodes = graph.nodes.map((node): OnnxNode => {
    const [data, ...names] = node.inputs;
    if (operatorOf(node) !== "com.microsoft.MatMulNBits" || !names[0]?.endsWith(".codes")) return node;
    const name = names[0].slice(0, -".codes".length);
    const layout = layoutOf(node);
    const operands = names.map((operand) => tensors.get(operand));
    if (!fits(layout, operands)) throw damaged(file.path, `the codes of ${name} do not fit their operator`);
    for (const operand of operands) initializers.delete(operand);
    initializers.add({ name, dataType: FLOAT_TYPES.float32, dims: [layout.rows, layout.columns] });
    derived.set(name, () => decode(file, layout, operands));
    const attributes = [attribute.int("transB", true)];
    return { opType: "Gemm", name: `${name}/Gemm`, inputs: [data!, name], outputs: node.outputs, attributes };
  });
  if (derived.size === 0) return file;
  return {
    ...file,
    derived,
    model: { ...file.model, graph: { ...graph, nodes, initializers: [...initializers] } },
  };
}

const layoutOf = (node: OnnxNode): LowBitLayout => ({
  rows: intAttribute(node, "N", 0),
  columns: intAttribute(node, "K", 0),
  bits: intAttribute(node, "bits", 4),
  groupSize: intAttribute(node, "block_size", 0),
});

const fits = (layout: LowBitLayout, operands: (OnnxTensor | undefined)[]): operands is OnnxTensor[] =>
  [2, 4].includes(layout.bits) &&
  operands.length === 3 &&
  lowBitOperands(layout).every(({ dataType, shape }, index) => {
    const operand = operands[index];
    return operand?.dataType === dataType && sameShape(shapeOf(operand), shape);
  });

async function decode(
  file: OnnxFile,
  layout: LowBitLayout,
  [codes, scales, zeros]: OnnxTensor[],
): Promise<Tensor> {
  const { rows, columns, bits } = layout;
  async function unpacked(stored: OnnxTensor, length: number) {
    const bytes = new Uint8Array((await readTensor(file, stored)).data as Int32Array);
    return withRowLength(unpackBits(bytes, bits, (bytes.length * 8) / bits), rows, length);
  }
  const steps = (await readTensor(file, scales!)) as Tensor;
  const zeroPoints = tensor(steps.shape, new Float32Array(await unpacked(zeros!, steps.shape[1]!)));
  return tensor(
    [rows, columns],
    weightsOf(await unpacked(codes!, columns), { ...layout, steps, zeroPoints }),
  );
}
