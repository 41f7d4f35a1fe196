import { total } from "../../../core/collections";
import { numbersOf } from "../../../core/tensor";
import { decodeTensor, shapeOf } from "../../../formats/onnx/tensors";
import type { OnnxNode } from "../../../runtime/onnx-schema";
import type { Slice } from "../../structure/coupling";
import type { Anatomy } from "../anatomy";
import { attributeOf, intAttribute, type Network, networkOf, operatorOf, valuesRead } from "../network";
import type { Product } from "../products";

/** A layer's outputs, with all those that are added to them or multiplied by them. */
export interface ChannelSet {
  readonly count: number;
  /** Set once something that cannot follow a cut reads these channels. */
  pinned: boolean;
  readonly slices: Slice[];
  readonly writers: { product: Product; offset: number }[];
  /** Each channel is `width` of the layer's columns. */
  readonly readers: { product: Product; offset: number; width: number }[];
  /** Reshapes that state how many values a sample has, `width` of them for each channel. */
  readonly flattenings: { node: OnnxNode; width: number }[];
}

/** Where a value's channels lie. A Concat puts several sets end to end. */
interface Channels {
  readonly sets: readonly ChannelSet[];
  /** The axes that follow the channels' own. */
  readonly spatial: number;
  /** `flat` is an image with its channels and places in one axis. `tokens` has an unknown number of leading axes. */
  readonly form: "image" | "matrix" | "flat" | "tokens";
}

const ELEMENTWISE =
  /^(Relu|LeakyRelu|Elu|Selu|Gelu|Mish|Clip|Sigmoid|HardSigmoid|HardSwish|Tanh|Erf|Softplus|Abs|Neg|Identity|Dropout|Cast)$/;
const ARITHMETIC = /^(Add|Sub|Mul|Div|Pow|Sum|PRelu)$/;
const POOL = /^(Global)?(Max|Average)Pool$/;
const NORM = /^(Batch|Instance)Normalization$/;

const countOf = ({ sets }: Channels) => total(sets.map(({ count }) => count));

/** Asked of the node, since a layer with one row or column reads the same either way round. */
export const rowAxisOf = (node: OnnxNode): number =>
  node.opType === "Conv" ? 0 : 1 - intAttribute(node, "transB", 0);

/** The sets of channels that can be cut, in running order. */
export const findChannelSets = (anatomy: Anatomy): ChannelSet[] => new Tracker(anatomy).sets();

/** Follows each layer's outputs through the graph. Whatever it does not understand pins the channels that it reads. */
class Tracker {
  /** The whole graph: outputs that we never run must keep working too. */
  private readonly network: Network;
  private readonly values = new Map<string, Channels>();
  private readonly made: ChannelSet[] = [];
  private readonly mergedInto = new Map<ChannelSet, ChannelSet>();

  constructor(private readonly anatomy: Anatomy) {
    const { file } = anatomy.network;
    const outputs = file.model.graph.outputs.map(({ name }) => name);
    this.network = networkOf(file, [...anatomy.signature.inputs.keys()], outputs);
    for (const node of this.network.nodes) {
      const product = anatomy.products.find((each) => each.node === node);
      const given = product ? this.throughProduct(product) : this.through(node);
      if (given) this.values.set(node.outputs[0]!, given);
      else if (!this.readsOnlyBatchSize(node)) this.pin(valuesRead(node));
    }
    this.pin(outputs);
  }

  sets(): ChannelSet[] {
    return this.made.filter((set) => !this.mergedInto.has(set) && !set.pinned && set.readers.length > 0);
  }

  private root(set: ChannelSet): ChannelSet {
    return this.mergedInto.has(set) ? this.root(this.mergedInto.get(set)!) : set;
  }

  private pin(values: readonly string[]): void {
    for (const value of values)
      for (const set of this.values.get(value)?.sets ?? []) this.root(set).pinned = true;
  }

  private eachSet({ sets }: Channels, visit: (set: ChannelSet, offset: number) => void): void {
    sets.reduce((offset, set) => (visit(this.root(set), offset), offset + set.count), 0);
  }

  /** Whether a stored tensor belongs to one node, which is its to cut. */
  private isOwn(name: string): boolean {
    return this.anatomy.parameters.has(name) && this.network.consumersOf(name).length === 1;
  }

  /** Ties a stored operand to the channels along the axis that meets them. False if it cannot follow a cut. */
  private attach(channels: Channels, tensor: string, spatial = channels.spatial): boolean {
    const stored = this.network.tensors.get(tensor);
    if (!stored) return false;
    const axis = stored.dims.length - 1 - spatial;
    const length = shapeOf(stored)[axis] ?? 1;
    if (length === 1) return true;
    if (length !== countOf(channels) || channels.form === "flat" || !this.isOwn(tensor)) return false;
    this.eachSet(channels, (set, offset) => set.slices.push({ tensor, axis, offset, width: 1 }));
    return true;
  }

  private throughProduct(product: Product): Channels | undefined {
    const { node, tensor, rows, columns, groups } = product;
    const isPlain = product.weightSide === 1 && node.inputs[1] === tensor && !intAttribute(node, "transA", 0);
    if (!isPlain || !this.isOwn(tensor)) return undefined;
    const shape = this.anatomy.parameters.get(tensor)!;
    const given = this.values.get(node.inputs[0]!);
    const isConv = node.opType === "Conv";
    const fits = given && (isConv ? given.spatial === shape.length - 2 : given.spatial === 0);

    let output: Channels;
    if (groups > 1) {
      // A depthwise convolution treats each channel alone, so its outputs are its inputs' channels.
      if (!fits || groups !== rows || shape[1] !== 1) return undefined;
      output = given;
    } else {
      const width = fits ? columns / countOf(given) : Number.NaN;
      if (given && Number.isInteger(width)) {
        const stored = isConv ? 1 : width;
        this.eachSet(given, (set, offset) => {
          set.readers.push({ product, offset: offset * width, width });
          set.slices.push({ tensor, axis: 1 - rowAxisOf(node), offset: offset * stored, width: stored });
        });
      } else this.pin([node.inputs[0]!]);
      this.made.push({ count: rows, pinned: false, slices: [], writers: [], readers: [], flattenings: [] });
      const form = isConv ? "image" : node.opType === "Gemm" ? "matrix" : "tokens";
      output = { sets: this.made.slice(-1), spatial: shape.length - 2, form };
    }
    this.eachSet(output, (set, offset) => {
      set.writers.push({ product, offset });
      set.slices.push({ tensor, axis: rowAxisOf(node), offset, width: 1 });
    });
    if (node.inputs[2] && !this.attach(output, node.inputs[2], 0))
      this.eachSet(output, (set) => (set.pinned = true));
    return output;
  }

  private through(node: OnnxNode): Channels | undefined {
    const operator = operatorOf(node);
    if (node.outputs.slice(1).some((name) => this.network.consumersOf(name).length > 0)) return undefined;
    if (ARITHMETIC.test(operator)) return this.combined(node);
    if (operator === "Concat") return this.joined(node);
    const [first, ...others] = node.inputs;
    const x = this.values.get(first!);
    if (!x || others.some((name) => this.values.has(name))) return undefined;
    if (ELEMENTWISE.test(operator)) return x;
    if (NORM.test(operator) && x.form !== "tokens")
      return others.every((name) => this.attach(x, name, 0)) ? x : undefined;
    if (x.form !== "image") return undefined;
    if (POOL.test(operator)) return x;
    if (operator === "ReduceMean") return this.averaged(node, x);
    const isFlatten = operator === "Flatten" && intAttribute(node, "axis", 1) === 1;
    return isFlatten || (operator === "Reshape" && this.flattens(node, x))
      ? { ...x, spatial: 0, form: "flat" }
      : undefined;
  }

  /** Operands that meet channel for channel must lose the same ones. */
  private combined({ inputs }: OnnxNode): Channels | undefined {
    const [first, ...others] = inputs.flatMap((name) => this.values.get(name) ?? []);
    const layoutOf = ({ sets, spatial, form }: Channels) =>
      [form, spatial, sets.map(({ count }) => count)].join();
    if (!first || others.some((other) => layoutOf(other) !== layoutOf(first))) return undefined;
    if (!inputs.every((name) => this.values.has(name) || this.attach(first, name))) return undefined;
    for (const { sets } of others) sets.forEach((set, at) => this.merge(first.sets[at]!, set));
    return first;
  }

  private merge(...pair: [ChannelSet, ChannelSet]): void {
    const [kept, gone] = pair
      .map((set) => this.root(set))
      .sort((a, b) => this.made.indexOf(a) - this.made.indexOf(b)) as typeof pair;
    if (kept === gone) return;
    this.mergedInto.set(gone, kept);
    kept.pinned ||= gone.pinned;
    kept.slices.push(...gone.slices);
    kept.writers.push(...gone.writers);
    kept.readers.push(...gone.readers);
    kept.flattenings.push(...gone.flattenings);
  }

  private joined(node: OnnxNode): Channels | undefined {
    const parts = node.inputs.map((name) => this.values.get(name));
    if (intAttribute(node, "axis", 0) !== 1 || !parts.every((part) => part?.form === "image"))
      return undefined;
    return { ...parts[0]!, sets: parts.flatMap((part) => part!.sets) };
  }

  private averaged(node: OnnxNode, x: Channels): Channels | undefined {
    const axes = attributeOf(node, "axes")?.ints?.map(Number) ?? this.numbersIn(node.inputs[1]) ?? [];
    const overPlaces =
      axes.length === x.spatial && axes.every((axis) => axis >= 2 || (axis < 0 && axis >= -x.spatial));
    if (!overPlaces) return undefined;
    return intAttribute(node, "keepdims", 1) ? x : { ...x, spatial: 0, form: "matrix" };
  }

  /** Whether a Reshape makes one row of each sample: to [batch, n] as stored, or to [computed, -1]. */
  private flattens(node: OnnxNode, x: Channels): boolean {
    const stated = this.numbersIn(node.inputs[1]);
    if (!stated) {
      const { opType, inputs = [] } = this.network.producerOf(node.inputs[1]!) ?? {};
      return opType === "Concat" && inputs.length === 2 && this.numbersIn(inputs[1])?.join() === "-1";
    }
    if (stated.length !== 2 || (stated[1] !== -1 && stated[1]! % countOf(x) !== 0)) return false;
    if (stated[1]! > 0)
      this.eachSet(x, (set) => set.flattenings.push({ node, width: stated[1]! / countOf(x) }));
    return true;
  }

  private readsOnlyBatchSize({ opType, outputs, attributes }: OnnxNode): boolean {
    const takesFirst = ({ opType: reader, inputs }: OnnxNode) =>
      reader === "Gather" && this.numbersIn(inputs[1])?.join() === "0";
    return (
      opType === "Shape" && attributes.length === 0 && this.network.consumersOf(outputs[0]!).every(takesFirst)
    );
  }

  private numbersIn(name: string | undefined): number[] | undefined {
    const stored = name ? this.network.tensors.get(name) : undefined;
    return stored && !stored.dataLocation ? numbersOf(decodeTensor(stored)) : undefined;
  }
}
