import { range } from "../../core/collections";
import { type Shape, takeRows, type Tensor, transposed } from "../../core/tensor";
import type { Chunks } from "../../formats/bytes";
import type { StreamedTensor } from "../../formats/onnx/streaming";
import { byteLengthOf, FLOAT_TYPES } from "../../formats/onnx/tensors";
import { encodeFloats, type FloatPrecision } from "../../formats/precision";
import { add, type Expr, filled, foreign, gather, input, matmul, padAxis, vector } from "../../graph";
import { encodeNamed, runsOfRows } from "../checkpoint/encode";
import type { CompactForms, GridForm, LowRankForm } from "../compact";
import type { Architecture, WeightSource } from "../model";
import { lowBitKernel, lowBitOperands } from "../onnx/low-bit";
import type { Edits, LayerUse } from "../scope";

export interface WeightOptions {
  weights: WeightSource;
  precisionOf(tensor: string): FloatPrecision;
  compact?: CompactForms;
}

/** Only huge tables are read in parts, since a changed tensor is computed whole for each. */
const VALUES_AT_ONCE = 2 ** 27;

/** Decides how each parameter is stored, as the network is built with these edits. A layer's tensor gets its name. */
export class StoredWeights implements Edits {
  /** By name. Those that the graph does not reach are not written. */
  readonly tensors = new Map<string, StreamedTensor>();
  /** The stored tensors that count as layers when the file is opened again. */
  readonly layers: Set<string>;
  private readonly names: ReadonlyMap<string, string>;

  constructor(
    { layers }: Architecture,
    private readonly options: WeightOptions,
  ) {
    this.names = new Map(layers.map(({ tensor, name }) => [tensor, name]));
    this.layers = new Set(this.names.values());
  }

  parameter(tensor: string, { shape }: Expr): Expr {
    const { weights } = this.options;
    const runs = weights.readRows ? runsOfRows(shape, VALUES_AT_ONCE) : [undefined];
    const reads = runs.map(
      (rows) => () => (rows ? weights.readRows!(tensor, ...rows) : weights.read(tensor)),
    );
    return this.floats(this.names.get(tensor) ?? tensor, shape, tensor, ...reads);
  }

  layerOutput(use: LayerUse): Expr {
    const form = this.options.compact?.get(use.layer.tensor);
    if (!form) return use.output;
    return form.kind === "grid" ? this.lowBit(use, form) : this.lowRank(use, form);
  }

  private lowBit({ layer, input: x, output }: LayerUse, form: GridForm): Expr {
    const weight = async () => {
      const stored = await this.options.weights.read(layer.tensor);
      return layer.transposed ? transposed(stored) : stored;
    };
    const layout = { ...layer, ...form };
    const operands = lowBitOperands(layout).map(({ suffix, dataType, shape, encode }) =>
      this.store(`${layer.name}.${suffix}`, dataType, shape, async function* () {
        yield encode(await form.read(), weight);
      }),
    );
    return foreign(lowBitKernel(layout), [x, ...operands], [output])[0]!;
  }

  private lowRank({ layer, input: x, output }: LayerUse, { rank, keptRows, read }: LowRankForm): Expr {
    const { name, tensor, rows, columns } = layer;
    const times = (from: Expr, stored: string, shape: Shape, values: () => Promise<Tensor>) =>
      matmul(from, this.floats(stored, shape, tensor, values), { transposeB: true });
    const terms: Expr[] = [];
    if (keptRows.length > 0) {
      const kept = times(x, name, [keptRows.length, columns], async () =>
        takeRows(await read("sparse"), keptRows),
      );
      terms.push(keptRows.length === rows ? kept : spread(kept, keptRows, rows));
    } else {
      this.layers.add(`${name}.right`).add(`${name}.left`);
    }
    if (rank > 0) {
      const narrow = times(x, `${name}.right`, [rank, columns], () => read("right"));
      terms.push(times(narrow, `${name}.left`, [rows, rank], () => read("left")));
    }
    return terms.length > 0 ? terms.reduce((sum, term) => add(sum, term)) : filled(output, 0);
  }

  /** Stored in the precision of the parameter `like`. */
  private floats(name: string, shape: Shape, like: string, ...parts: (() => Promise<Tensor>)[]): Expr {
    const precision = this.options.precisionOf(like);
    return this.store(name, FLOAT_TYPES[precision], shape, async function* () {
      for (const read of parts)
        yield encodeNamed(like, (await read()).data, (values) => encodeFloats(precision, values));
    });
  }

  private store(name: string, dataType: number, shape: Shape, bytes: () => Chunks): Expr {
    const stored = { name, dataType, dims: shape };
    this.tensors.set(name, { stored, length: byteLengthOf(stored)!, bytes });
    return input(name, { dtype: "float32", shape });
  }
}

/** Puts column i of `kept` at `places[i]` among `width` columns. The others read one column of zeros. */
function spread(kept: Expr, places: readonly number[], width: number): Expr {
  const sources = range(width).fill(places.length);
  places.forEach((place, source) => (sources[place] = source));
  return gather(padAxis(kept, 1, 0, 1), vector(sources, "int32"), 1);
}
