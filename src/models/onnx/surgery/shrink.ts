import { total } from "../../../core/collections";
import { numbersOf, sameShape, sizeOf, tensorOf } from "../../../core/tensor";
import type { OnnxFile } from "../../../formats/onnx/file";
import { byteLengthOf, decodeTensor, setRawData, shapeOf } from "../../../formats/onnx/tensors";
import {
  attribute,
  initializer,
  type OnnxNode,
  type OnnxTensor,
  valueInfo,
} from "../../../runtime/onnx-schema";
import type { Layer, WeightSource } from "../../model";
import { type Coupling, type Cut, sizesInSteps, Slicing } from "../../structure";
import type { Anatomy } from "../anatomy";
import { cutIntoSegments } from "../cuts";
import { layersOf } from "../layers";
import { networkOf } from "../network";
import type { Product } from "../products";
import { type ChannelSet, findChannelSets, rowAxisOf } from "./channels";

export type ChannelCoupling = Coupling & { readonly set: ChannelSet };

/** ONNX Runtime's convolutions work on 8 or 16 channels at a time, and pad any other number. */
const stepFor = (count: number) => (count >= 32 ? 16 : count >= 16 ? 8 : count >= 8 ? 4 : 1);

export function channelCouplings(anatomy: Anatomy): ChannelCoupling[] {
  const layerOf = ({ tensor }: Product) => anatomy.layers.find((layer) => layer.tensor === tensor)!;
  const sliceOf = (layer: Layer, isRows: boolean, offset: number, width: number) => ({
    layer,
    tensor: layer.tensor,
    axis: Number(isRows === layer.transposed),
    offset,
    width,
  });
  return findChannelSets(anatomy).map((set) => {
    const writers = set.writers.map(({ product, offset }) => sliceOf(layerOf(product), true, offset, 1));
    const readers = set.readers.map(({ product, offset, width }) =>
      sliceOf(layerOf(product), false, offset, width),
    );
    return {
      set,
      name: `${writers[0]!.layer.name} channels`,
      kind: "channels",
      block: writers[0]!.layer.block,
      count: set.count,
      runs: 1,
      slices: set.slices,
      writers,
      readers,
      weights:
        total(writers.map(({ layer }) => layer.columns)) +
        total(readers.map(({ layer, width }) => layer.rows * width)),
      sizes: sizesInSteps(set.count, stepFor(set.count)),
      locked: false,
    };
  });
}

/** The graph after a cut. The tensors that it resizes hold no values until they are saved from `sliced`. */
export function shrunkAnatomy(anatomy: Anatomy, cut: Cut, sliced: WeightSource): Anatomy {
  const slicing = new Slicing(cut);
  const parameters = new Map(
    [...anatomy.parameters].map(([name, shape]) => [name, slicing.shapeOf(name, shape)]),
  );
  const resized = new Map(
    [...parameters].filter(([name, shape]) => !sameShape(shape, anatomy.parameters.get(name)!)),
  );
  const edited = new Map<OnnxNode, OnnxNode>();
  const current = (node: OnnxNode) => edited.get(node) ?? node;

  const products = new Map(
    anatomy.products.map((product): [Product, Product] => {
      const { node, tensor, groups } = product;
      const shape = resized.get(tensor);
      if (!shape) return [product, product];
      const rows = shape[rowAxisOf(node)]!;
      const columns = sizeOf(shape) / rows;
      if (groups > 1) {
        const others = node.attributes.filter(({ name }) => name !== "group");
        edited.set(node, { ...node, attributes: [...others, attribute.int("group", rows)] });
      }
      const columnAxes = { lengths: [columns], order: [0] };
      return [
        product,
        { ...product, node: current(node), rows, columns, groups: groups > 1 ? rows : 1, columnAxes },
      ];
    }),
  );
  const targets = newFlatLengths(anatomy, cut, edited);

  const { file: before } = anatomy.network;
  const { graph } = before.model;
  const derived = new Map(before.derived);
  function resize(stored: OnnxTensor): OnnxTensor {
    if (!resized.has(stored.name)) return stored;
    const after = { ...stored, dims: resized.get(stored.name)! };
    // What lay outside the file is streamed to its place there again.
    const isOutside = Boolean(stored.dataLocation) || derived.has(stored.name);
    if (isOutside) derived.set(stored.name, () => sliced.read(stored.name));
    setRawData(after, new Uint8Array(isOutside ? 0 : byteLengthOf(after)!));
    return after;
  }
  const initializers = [...graph.initializers.map(resize), ...targets];
  const declared = (stored: OnnxTensor) => {
    const value = valueInfo(stored.name, { dtype: "float32", shape: shapeOf(stored) });
    value.type!.tensor!.elementType = stored.dataType;
    return value;
  };
  // Before IR 4, every initializer had to be an input too.
  const inputs = [
    ...graph.inputs.map((value) =>
      resized.has(value.name) ? declared(initializers.find(({ name }) => name === value.name)!) : value,
    ),
    ...(Number(before.model.irVersion) < 4 ? targets.map(declared) : []),
  ];
  const shrunk = { ...graph, nodes: graph.nodes.map(current), initializers, inputs, values: [] };
  const file: OnnxFile = { ...before, derived, model: { ...before.model, graph: shrunk } };

  const { signature } = anatomy;
  const outputs = Object.values(signature.outputs);
  const network = networkOf(file, [...signature.inputs.keys()], outputs);
  const rectifiers = anatomy.rectifiers.map((site) => ({ ...site, product: products.get(site.product)! }));
  const parts = { network, rectifiers, products: [...products.values()] };
  const layers = layersOf(parts.products, rectifiers);
  return {
    ...parts,
    signature,
    parameters,
    layers,
    segments: cutIntoSegments({ ...parts, layers, outputs }),
  };
}

/** Points each flattening Reshape at a new stored shape, as another may share the old one, and returns those. */
function newFlatLengths({ network }: Anatomy, cut: Cut, edited: Map<OnnxNode, OnnxNode>): OnnxTensor[] {
  const lost = new Map<OnnxNode, number>();
  for (const [coupling, kept] of cut) {
    if (kept.length === coupling.count) continue;
    for (const { node, width } of (coupling as ChannelCoupling).set.flattenings)
      lost.set(node, (lost.get(node) ?? 0) + (coupling.count - kept.length) * width);
  }
  return [...lost].map(([node, values]) => {
    const [batch, length] = numbersOf(decodeTensor(network.tensors.get(node.inputs[1]!)!));
    const name = `${node.outputs[0]}/shape_${length! - values}`;
    edited.set(node, { ...node, inputs: node.inputs.with(1, name) });
    return initializer(name, tensorOf("int64", [2], [batch!, length! - values]));
  });
}
