import type { Tensor } from "../../../core/tensor";
import { namedTensors, type OnnxFile, readTensor } from "../../../formats/onnx/file";
import { encodeValues } from "../../../formats/onnx/tensors";
import { constant, type Expr, Program } from "../../../graph";
import { type OnnxAttribute, type OnnxNode, valueInfo } from "../../../runtime/onnx-schema";
import type { Runtime } from "../../../runtime/runtime";
import { intAttribute, type Network, networkOf } from "../network";
import { importNode } from "../operators";
import { Call } from "../operators/call";

export const makeNode = (
  opType: string,
  inputs: string[],
  output: string,
  attributes: OnnxAttribute[] = [],
): OnnxNode => ({
  opType,
  name: `${output}/${opType}`,
  inputs,
  outputs: [output],
  attributes,
});

/** One edit of a graph, made in place. Questions are answered for the graph as it was before. */
export class Draft {
  readonly file: OnnxFile;
  /** The whole graph, not only what our outputs need. */
  readonly network: Network;

  constructor(
    { file, flowing }: Network,
    private readonly runtime: Runtime,
  ) {
    this.file = file;
    const { inputs, outputs } = file.model.graph;
    this.network = networkOf(
      file,
      inputs.map(({ name }) => name).filter((name) => flowing.has(name)),
      outputs.map(({ name }) => name),
    );
  }

  isOutput(value: string): boolean {
    return this.file.model.graph.outputs.some(({ name }) => name === value);
  }

  /** The one node that reads a value, if nothing else needs it. */
  onlyReader(value: string): OnnxNode | undefined {
    const readers = this.network.consumersOf(value);
    return readers.length === 1 && !this.isOutput(value) ? readers[0] : undefined;
  }

  /** ONNX's element type of a float value. */
  elementTypeOf(value: string): number {
    const node = this.network.producerOf(value);
    if (node?.opType === "Cast") return intAttribute(node, "to", 1);
    if (node) return this.elementTypeOf(node.inputs[node.opType === "Where" ? 1 : 0]!);
    const declared = this.file.model.graph.inputs.find(({ name }) => name === value);
    return this.network.tensors.get(value)?.dataType ?? declared!.type!.tensor!.elementType;
  }

  /** A value that depends on stored tensors and on `given` alone. */
  async evaluate(value: string, given: Readonly<Record<string, Tensor>> = {}): Promise<Tensor | undefined> {
    const expr = await this.expressionOf(value, given);
    return expr && (await new Program(this.runtime, [expr]).run()).get(expr);
  }

  private async expressionOf(
    value: string,
    given: Readonly<Record<string, Tensor>>,
  ): Promise<Expr | undefined> {
    const stored = this.network.tensors.get(value);
    if (given[value] || stored) return constant(given[value] ?? (await readTensor(this.file, stored!)));
    const node = this.network.producerOf(value);
    if (!node) return undefined;
    const operands: (Expr | undefined)[] = [];
    for (const name of node.inputs) {
      operands.push(name ? await this.expressionOf(name, given) : undefined);
      if (name && !operands.at(-1)) return undefined;
    }
    return importNode(new Call(node, operands, { opset: this.network.opset }))?.[node.outputs.indexOf(value)];
  }

  /** Adds an initializer, in place of whatever had that name. */
  store(name: string, { shape, data }: Tensor, dataType: number): string {
    const { graph, irVersion } = this.file.model;
    const stored = { name, dims: shape, dataType };
    const others = <Named extends { name: string }>(list: readonly Named[]) =>
      list.filter((entry) => entry.name !== name);
    graph.initializers = [...others(graph.initializers), { ...stored, rawData: encodeValues(stored, data) }];
    graph.nodes = graph.nodes.filter(({ outputs }) => !outputs.includes(name));
    graph.inputs = others(graph.inputs);
    this.forgetShape(name);
    // Before IR 4, every initializer had to be an input too.
    if (Number(irVersion) < 4) {
      const declared = valueInfo(name, { dtype: "float32", shape });
      declared.type!.tensor!.elementType = dataType;
      graph.inputs.push(declared);
    }
    return name;
  }

  /** Puts nodes where the one that gives `value` is. The last of them must give it. */
  replace(value: string, nodes: readonly OnnxNode[]): void {
    const { graph } = this.file.model;
    graph.nodes = graph.nodes.flatMap((node) => (node.outputs.includes(value) ? nodes : [node]));
    this.forgetShape(value);
  }

  /** Makes the readers of `value` read `source`. */
  bypass(value: string, source: string): void {
    if (this.isOutput(value)) return this.replace(value, [makeNode("Identity", [source], value)]);
    for (const node of this.network.consumersOf(value))
      node.inputs = node.inputs.map((name) => (name === value ? source : name));
  }

  private forgetShape(value: string): void {
    const { graph } = this.file.model;
    graph.values = graph.values?.filter(({ name }) => name !== value);
  }

  /** Drops the nodes and tensors that nothing reads any more. */
  finish(): OnnxFile {
    const { graph } = this.file.model;
    const { nodes, tensors } = networkOf(
      this.file,
      [],
      graph.outputs.map(({ name }) => name),
    );
    const live = new Set(nodes);
    const unread = new Set([...namedTensors(graph).keys()].filter((name) => !tensors.has(name)));
    graph.nodes = graph.nodes.filter((node) => live.has(node) || tensors.has(node.outputs[0]!));
    graph.initializers = graph.initializers.filter(({ name }) => !unread.has(name));
    graph.inputs = graph.inputs.filter(({ name }) => !unread.has(name));
    const given = new Set(graph.nodes.flatMap(({ outputs }) => outputs));
    graph.values = graph.values?.filter(({ name }) => given.has(name) || tensors.has(name));
    return this.file;
  }
}
