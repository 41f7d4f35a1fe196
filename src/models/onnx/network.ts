import { groupBy } from "../../core/collections";
import { UserError } from "../../core/errors";
import { sizeOf } from "../../core/tensor";
import { damaged } from "../../formats/bytes";
import { namedTensors, type OnnxFile, subgraphsOf } from "../../formats/onnx/file";
import { isFloat, shapeOf } from "../../formats/onnx/tensors";
import type { OnnxGraph, OnnxNode, OnnxTensor } from "../../runtime/onnx-schema";

/** The part of a graph that some outputs need, indexed. Nothing here depends on shapes. */
export interface Network {
  readonly file: OnnxFile;
  readonly opset: number;
  /** Each after its inputs. Constant nodes that hold a tensor are in `tensors` instead. */
  readonly nodes: readonly OnnxNode[];
  readonly tensors: ReadonlyMap<string, OnnxTensor>;
  /** The values that change with the data, as opposed to its shape. */
  readonly flowing: ReadonlySet<string>;
  producerOf(value: string): OnnxNode | undefined;
  consumersOf(value: string): readonly OnnxNode[];
}

/** The operator's name, after its domain unless that is the standard one. */
export const operatorOf = ({ domain, opType }: OnnxNode): string =>
  !domain || domain === "ai.onnx" ? opType : `${domain}.${opType}`;

export const describeNode = (node: OnnxNode): string =>
  `${operatorOf(node)} node "${node.name || node.outputs[0]}"`;

export const attributeOf = (node: OnnxNode, name: string) =>
  node.attributes.find((found) => found.name === name);

export const intAttribute = (node: OnnxNode, name: string, usual: number): number =>
  Number(attributeOf(node, name)?.i ?? usual);

export const readsOnlyShape = ({ opType }: OnnxNode): boolean => opType === "Shape" || opType === "Size";

/** The values that a subgraph takes from the graph around it. */
function captured({ nodes, inputs, initializers, outputs }: OnnxGraph): string[] {
  const own = new Set([
    ...[...inputs, ...initializers].map(({ name }) => name),
    ...nodes.flatMap((node) => node.outputs),
  ]);
  return [...nodes.flatMap(valuesRead), ...outputs.map(({ name }) => name)].filter((name) => !own.has(name));
}

export const valuesRead = (node: OnnxNode): string[] => [
  ...new Set([...node.inputs.filter(Boolean), ...subgraphsOf(node).flatMap(captured)]),
];

export const isFlowing = ({ flowing }: Network, node: OnnxNode): boolean =>
  node.outputs.some((name) => flowing.has(name));

export function networkOf(file: OnnxFile, data: readonly string[], outputs: readonly string[]): Network {
  const { graph, opsets } = file.model;
  const tensors = namedTensors(graph);
  const needed = new Set(outputs);
  const nodes = graph.nodes
    .toReversed()
    .filter((node) => {
      const live = node.outputs.some((name) => needed.has(name) && !tensors.has(name));
      if (live) for (const name of valuesRead(node)) needed.add(name);
      return live;
    })
    .reverse();

  const flowing = new Set(data);
  const producers = new Map(nodes.flatMap((node) => node.outputs.map((name) => [name, node] as const)));
  const inputs = new Set(graph.inputs.map(({ name }) => name));
  const undefinedName = [...needed].find(
    (name) => !producers.has(name) && !tensors.has(name) && !inputs.has(name),
  );
  if (undefinedName !== undefined)
    throw damaged(file.path, `no earlier node or dense tensor gives "${undefinedName}"`);
  for (const node of nodes) {
    if (readsOnlyShape(node) || !valuesRead(node).some((name) => flowing.has(name))) continue;
    for (const name of node.outputs.filter(Boolean)) flowing.add(name);
  }
  const reads = groupBy(
    nodes.flatMap((node) => valuesRead(node).map((name) => ({ name, node }))),
    ({ name }) => name,
  );
  return {
    file,
    opset: Number(opsets.find(({ domain }) => !domain || domain === "ai.onnx")?.version ?? 1),
    nodes,
    tensors: new Map([...tensors].filter(([name]) => needed.has(name))),
    flowing,
    producerOf: (value) => producers.get(value),
    consumersOf: (value) => reads.get(value)?.map(({ node }) => node) ?? [],
  };
}

const WEIGHTED = /^(Conv|Gemm|MatMul|PRelu)|Normalization$/;
/** Tensors up to this size may be settings, such as a Resize's scales or the mean of the pixels. */
const LARGEST_SETTING = 8;

/** The float initializers that were learnt, as far as the graph shows. */
export function learntTensors(network: Network): string[] {
  return network.file.model.graph.initializers
    .filter((stored) => {
      if (!network.tensors.has(stored.name) || !isFloat(stored.dataType)) return false;
      const size = sizeOf(shapeOf(stored));
      const weighs = ({ opType }: OnnxNode) => WEIGHTED.test(opType) || (opType === "Add" && size > 1);
      return size > LARGEST_SETTING || network.consumersOf(stored.name).some(weighs);
    })
    .map(({ name }) => name);
}

const QUANTISED = /Quant|^QLinear|^Q(Gemm|Attention|MoE|Ordered)|Integer|NBits|Bnb4|FpQ4/i;

export function refuseQuantised({ path, model }: OnnxFile): void {
  const nodesOf = (graph: OnnxGraph): OnnxNode[] =>
    graph.nodes.flatMap((node) => [node, ...subgraphsOf(node).flatMap(nodesOf)]);
  const operators = new Set(
    nodesOf(model.graph)
      .map(({ opType }) => opType)
      .filter((opType) => QUANTISED.test(opType)),
  );
  if (operators.size === 0) return;
  throw new UserError({
    problem: `${path} is quantised: it uses ${[...operators].join(", ")}.`,
    fix: "Prune the float model, then quantise the result.",
  });
}
