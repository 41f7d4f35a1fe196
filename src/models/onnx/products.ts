import { isDeepStrictEqual } from "node:util";
import type { OnnxNode } from "../../runtime/onnx-schema";
import { intAttribute, type Network, operatorOf } from "./network";
import { provenanceOf } from "./provenance";
import type { Signature } from "./signature";
import { layoutOf, type MatrixLayout, viewOf } from "./weight-view";

/** A node that multiplies data by a stored tensor: one use of a layer. */
export interface Product extends MatrixLayout {
  readonly node: OnnxNode;
  readonly tensor: string;
  readonly groups: number;
  /** Which of the node's first two inputs is the weight. */
  readonly weightSide: 0 | 1;
  /** The output's axis with one entry a row of the weight. */
  readonly neuronAxis: 1 | -1 | -2;
}

async function productOf(network: Network, node: OnnxNode): Promise<Product | undefined> {
  const operator = operatorOf(node);
  if (!["Conv", "Gemm", "MatMul"].includes(operator)) return undefined;
  const weightSide = operator === "Conv" || network.flowing.has(node.inputs[0]!) ? 1 : 0;
  const view =
    network.flowing.has(node.inputs[1 - weightSide]!) && (await viewOf(network, node.inputs[weightSide]!));
  if (!view || (operator !== "Conv" && view.shape.length !== 2)) return undefined;
  const rowAxis =
    operator === "Conv" ? 0 : weightSide ^ intAttribute(node, weightSide ? "transB" : "transA", 0);
  const layout = layoutOf(view, rowAxis);
  const neuronAxis = operator === "Conv" ? 1 : weightSide ? -1 : -2;
  return (
    layout && {
      ...layout,
      node,
      tensor: view.tensor,
      groups: intAttribute(node, "group", 1),
      weightSide,
      neuronAxis,
    }
  );
}

/** The uses of every layer, in running order. Embeddings and a vocabulary head are not layers. */
export async function findProducts(network: Network, { task, outputs }: Signature): Promise<Product[]> {
  const all: Product[] = [];
  const spared = new Set(provenanceOf(network.file)?.spared);
  for (const node of network.nodes) {
    const product = await productOf(network, node);
    if (product) all.push(product);
    const table = node.opType === "Gather" && (await viewOf(network, node.inputs[0]!));
    if (table) spared.add(table.tensor);
  }
  const head = task.endsWith("-lm") && lastProduct(network, all, outputs.logits!);
  if (head) spared.add(head.tensor);

  // A tensor is one matrix. A use that reads it another way, as a tied decoder does, goes unobserved.
  const matrixOf = ({ rows, groups, transposed }: Product) => [rows, groups, transposed];
  const first = new Map(all.toReversed().map((product) => [product.tensor, matrixOf(product)]));
  return all.filter(
    (product) =>
      !spared.has(product.tensor) && isDeepStrictEqual(matrixOf(product), first.get(product.tensor)),
  );
}

/** The product that `value` comes from, past a bias, a cast or a soft cap. */
export function lastProduct(
  network: Network,
  products: readonly Product[],
  value: string,
): Product | undefined {
  const node = network.producerOf(value);
  const product = products.find((candidate) => candidate.node === node);
  const [source, other] = node?.inputs.filter((name) => network.flowing.has(name)) ?? [];
  if (product || !source || other || node!.opType === "MatMul") return product;
  return lastProduct(network, products, source);
}
