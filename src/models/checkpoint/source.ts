import { applyEdits, modify } from "jsonc-parser";
import { invariant, UserError } from "../../core/errors";
import { sameShape, type Shape, type Tensor } from "../../core/tensor";
import type { Chunks } from "../../formats/bytes";
import type { JsonObject } from "../../formats/json";
import type { SafetensorsMetadata } from "../../formats/safetensors";
import type { Precision, WeightChanges } from "../model";

/** A tensor on disk, under its Hugging Face name and in that layout. */
export interface StoredTensor {
  readonly name: string;
  readonly shape: Shape;
  /** As its format spells it, such as `BF16`, `I64` or `Q4_K`. */
  readonly dtype: string;
  bytes(): Chunks;
  read(): Promise<Tensor>;
}

/** One safetensors file of a Hugging Face folder. */
export interface Shard {
  readonly name: string;
  readonly metadata: SafetensorsMetadata;
  readonly tensors: readonly StoredTensor[];
}

/** A file that is not weights, by its path within the folder. */
export interface SideFile {
  readonly name: string;
  read(): Promise<Uint8Array | string>;
}

/** A checkpoint as the Hugging Face folder that it is, or would be. Readers make one; writers take one. */
export interface Source {
  readonly path: string;
  readonly config: JsonObject;
  /** Kept as text, since transformers tells 1.0 from 1. */
  readonly configText: string;
  readonly shards: readonly Shard[];
  sideFiles(): readonly SideFile[];
}

/** Writes one source in one format. */
export interface Writer {
  /** The precision in which a changed tensor is written. */
  precisionOf(tensor: StoredTensor, precision?: Precision): Precision;
  /** Of the config and weights, which are the `files` of the output. */
  size(changed: ReadonlySet<string>, precision?: Precision): number;
  write(path: string, changes: WeightChanges, precision?: Precision): Promise<void>;
}

export const tensorsOf = ({ shards }: Source): StoredTensor[] => shards.flatMap((shard) => shard.tensors);

/** Sets keys of the config, and gives tensors new shapes, whose values must then come from changes. */
export function resizedSource(
  source: Source,
  sizes: Readonly<Record<string, number>>,
  shapes: ReadonlyMap<string, Shape>,
): Source {
  const resized = (stored: StoredTensor): StoredTensor => {
    const shape = shapes.get(stored.name);
    const gone = () => {
      throw new Error(`${stored.name} was resized, but given no new values.`);
    };
    return shape ? { ...stored, shape, bytes: gone, read: gone } : stored;
  };
  return {
    ...source,
    config: { ...source.config, ...sizes },
    configText: Object.entries(sizes).reduce(
      (text, [key, size]) => applyEdits(text, modify(text, [key], size, {})),
      source.configText,
    ),
    shards: source.shards.map((shard) => ({ ...shard, tensors: shard.tensors.map(resized) })),
  };
}

/** The tensor's latest values, encoded. An error says which tensor it was. */
export async function* encoded(
  stored: StoredTensor,
  changes: WeightChanges,
  encode: (values: Float32Array) => Uint8Array,
): Chunks {
  const { shape, data } = await (changes.has(stored.name) ? changes.read(stored.name) : stored.read());
  invariant(sameShape(shape, stored.shape), `${stored.name} changed its shape to [${shape.join(", ")}].`);
  try {
    yield encode(data);
  } catch (error) {
    if (!(error instanceof UserError)) throw error;
    throw new UserError({ problem: `${stored.name} cannot be saved. ${error.problem}`, fix: error.fix });
  }
}

/** Says which tensors change, for planning, but has no values. */
export const changesTo = (names: ReadonlySet<string>): WeightChanges => ({
  has: (name) => names.has(name),
  read: (name) => Promise.reject(new Error(`There are no new values for ${name}.`)),
});
