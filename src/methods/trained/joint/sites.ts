import { groupBy } from "../../../core/collections";
import { sameShape } from "../../../core/tensor";
import { dependencies, type Expr, isOp, lengthOf } from "../../../graph";
import type { Layer } from "../../../models/model";
import type { LayerUse } from "../../../models/scope";
import type { StageTrace } from "../../../models/trace";

/** A layer, with the name of its bias. */
export interface Linear {
  layer: Layer;
  bias?: string;
}

/** A norm whose gain is its parameter plus `offset`. */
export interface Gain {
  gain: string;
  offset: number;
  bias?: string;
}

/** An input of some layers that can be transformed for free, since its source can take up the inverse. */
export interface Site {
  readonly name: string;
  readonly readers: readonly Linear[];
  /** A norm, or attention's value projection. */
  readonly source: Gain | Linear;
  /** The readers' inputs, as the source's heads, the query heads that share each, and their size. A norm is one head. */
  readonly layout: readonly [heads: number, repeats: number, size: number];
}

const beneath = (value: Expr): Expr => (value.op === "Reshape" ? beneath(value.inputs[0]!) : value);

const swapsHeadsAndTokens = (value: Expr) =>
  isOp(value, "Transpose") && sameShape(value.attributes.order, [0, 2, 1, 3]);

/**
 * Finds sites in a block's graph, and so in any family. A value that anything else reads, such as a router or a
 * residual sum, is no site. `isFree` says whether a parameter may change: no other block may use it.
 */
export function findSites(
  trace: StageTrace,
  layers: readonly Layer[],
  isFree: (name: string) => boolean,
): Site[] {
  const wiring = new Wiring(trace, layers, isFree);
  return [...groupBy(trace.uses, ({ input }) => beneath(input))].flatMap(([value, uses]) => {
    const readers = uses.flatMap((use) => wiring.linearOf(use) ?? []);
    if (readers.length !== wiring.readersOf(value).length || readers.length < uses.length) return [];
    const { name, columns } = readers[0]!.layer;
    const origin = wiring.normBehind(value, columns) ?? wiring.attentionBehind(value, columns);
    return origin ? [{ name, readers, ...origin }] : [];
  });
}

type Origin = Pick<Site, "source" | "layout"> | undefined;

/** Who reads what in a stage, looking through reshapes. */
class Wiring {
  private readonly reads: Map<Expr, { reader: Expr }[]>;

  constructor(
    private readonly trace: StageTrace,
    private readonly layers: readonly Layer[],
    private readonly isFree: (name: string) => boolean,
  ) {
    const outputs = Object.values(trace.outputs);
    const reads = dependencies(outputs)
      .filter(({ op }) => op !== "Reshape")
      .flatMap((reader) => reader.inputs.map((value) => ({ value, reader })));
    // An output is read by the next stage.
    reads.push(...outputs.map((value) => ({ value, reader: value })));
    this.reads = groupBy(reads, ({ value }) => beneath(value));
  }

  readersOf(value: Expr): Expr[] {
    return this.reads.get(beneath(value))?.map(({ reader }) => reader) ?? [];
  }

  /** Only for a plain product with a matrix that is to be compressed, and that nothing else uses. */
  linearOf({ layer: { name }, output }: LayerUse): Linear | undefined {
    const layer = this.layers.find((candidate) => candidate.name === name);
    const weight = layer && this.trace.parameters.get(layer.tensor);
    if (output.op !== "MatMul" || weight?.shape.length !== 2 || !this.ownParameter(weight)) return undefined;
    const sum = this.isReadOnce(output)
      ? this.split(this.readersOf(output)[0]!, "Add", layer!.rows)
      : undefined;
    return { layer: layer!, bias: sum?.name };
  }

  /** value = anything × gain, perhaps + bias. */
  normBehind(value: Expr, width: number): Origin {
    const sum = this.split(value, "Add", width);
    const product = (!sum || this.isReadOnce(sum.rest)) && this.split(sum?.rest ?? value, "Mul", width);
    if (!product) return undefined;
    return { source: { gain: product.name, offset: product.offset, bias: sum?.name }, layout: [1, 1, width] };
  }

  /** value = softmax(…) × a layer's outputs, head by head. */
  attentionBehind(value: Expr, width: number): Origin {
    const mixed = swapsHeadsAndTokens(value) ? beneath(value.inputs[0]!) : undefined;
    if (mixed?.op !== "MatMul" || beneath(mixed.inputs[0]!).op !== "Softmax") return undefined;
    const byHead = mixed.inputs[1]!;
    if (!swapsHeadsAndTokens(byHead)) return undefined;
    const [heads, size] = [lengthOf(byHead, 1), lengthOf(byHead, 3)];
    const projected = beneath(byHead.inputs[0]!);
    const product = this.split(projected, "Add", heads * size)?.rest ?? projected;
    const use = this.trace.uses.find(({ output }) => output === product);
    const source = use && this.linearOf(use);
    const sealed = [mixed, byHead, projected, product].every((step) => this.isReadOnce(step));
    return source && sealed ? { source, layout: [heads, width / (heads * size), size] } : undefined;
  }

  private isReadOnce(value: Expr): boolean {
    return this.readersOf(value).length === 1;
  }

  private ownParameter(value: Expr): string | undefined {
    if (!isOp(value, "Input")) return undefined;
    const { name } = value.attributes;
    return this.trace.parameters.has(name) && this.isFree(name) && this.isReadOnce(value) ? name : undefined;
  }

  /** Reads `value` as `rest`, combined along the last axis with a parameter. A factor may have a constant added. */
  private split(value: Expr, op: "Add" | "Mul", width: number) {
    if (value.op !== op) return undefined;
    for (const [side, operand] of value.inputs.entries()) {
      if (!sameShape(operand.shape, [width]) || !this.isReadOnce(operand)) continue;
      const [base, constant] = op === "Mul" && operand.op === "Add" ? operand.inputs : [operand];
      const name = this.ownParameter(base!);
      const rest = beneath(value.inputs[1 - side]!);
      if (name && !constant) return { name, offset: 0, rest };
      if (name && constant && isOp(constant, "Constant") && constant.shape.length === 0)
        return { name, offset: Number(constant.attributes.value.data[0]), rest };
    }
    return undefined;
  }
}
