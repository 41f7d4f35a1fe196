import { applyEdits, modify } from "jsonc-parser";
import { spans } from "../../core/collections";
import { invariant, UserError } from "../../core/errors";
import { sameShape, type Shape, sizeOf, type Tensor } from "../../core/tensor";
import type { TokenizerFiles } from "../../data/tokenizer";
import type { Chunks, Extent } from "../../formats/bytes";
import type { JsonObject } from "../../formats/json";
import type { SafetensorsMetadata } from "../../formats/safetensors";
import type { CompactForms } from "../compact";
import { withSettings } from "../families/config";
import type { Precision, WeightChanges } from "../model";
import { CONFIG } from "./folder";

export type Rows = readonly [start: number, end: number];

/** A tensor on disk, under its Hugging Face name and in that layout. */
export interface StoredTensor {
  readonly name: string;
  readonly shape: Shape;
  /** As its format spells it, such as `BF16`, `I64` or `Q4_K`. */
  readonly dtype: string;
  bytes(): Chunks;
  read(rows?: Rows): Promise<Tensor>;
}

/** The shape and the bytes of some rows. Every row of a tensor is as long, in every type. */
export function partOf(shape: Shape, extent: Extent, rows?: Rows): { shape: Shape; extent: Extent } {
  if (!rows) return { shape, extent };
  const [count, width] = [rows[1] - rows[0], extent.length / shape[0]!];
  return {
    shape: shape.with(0, count),
    extent: { ...extent, offset: extent.offset + rows[0] * width, length: count * width },
  };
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
  /** Throws a UserError if there is no tokenizer. */
  tokenizerFiles(): TokenizerFiles;
}

/** Writes one source in one format. */
export interface Writer {
  /** The precision in which a changed tensor is written. */
  precisionOf(tensor: StoredTensor, precision?: Precision): Precision;
  /** Of the config and weights, which are the `files` of the output. */
  size(changed: ReadonlySet<string>, precision?: Precision): number;
  write(path: string, changes: WeightChanges, precision?: Precision, compact?: CompactForms): Promise<void>;
}

export const tensorsOf = ({ shards }: Source): StoredTensor[] => shards.flatMap((shard) => shard.tensors);

export function tokenizerOrNothing(source: Source): TokenizerFiles | undefined {
  try {
    return source.tokenizerFiles();
  } catch (error) {
    if (error instanceof UserError) return undefined;
    throw error;
  }
}

/** All but the weights, for a format that reads a tokenizer only from tokenizer.json. */
export function companionsOf(source: Source, tokenizer: TokenizerFiles | undefined): SideFile[] {
  const files = [{ name: CONFIG, read: async () => source.configText }, ...source.sideFiles()];
  const isComplete = !tokenizer || files.some(({ name }) => name === "tokenizer.json");
  return isComplete ? files : [...files, jsonFile("tokenizer.json", tokenizer.definition)];
}

export const jsonFile = (name: string, contents: JsonObject): SideFile => ({
  name,
  read: async () => `${JSON.stringify(contents, null, 2)}\n`,
});

/** A tensor's new name, or undefined to drop it. */
export type Rename = (name: string) => string | undefined;

/**
 * Sets entries of the config, by dotted path, renames tensors, and gives them new shapes, by their new names.
 * The values of a reshaped tensor must then come from changes.
 */
export function resizedSource(
  source: Source,
  settings: Readonly<Record<string, unknown>>,
  shapes: ReadonlyMap<string, Shape>,
  rename: Rename = (name) => name,
): Source {
  const resized = (stored: StoredTensor): StoredTensor[] => {
    const name = rename(stored.name);
    if (name === undefined) return [];
    const shape = shapes.get(name);
    const gone = () => {
      throw new Error(`${name} was resized, but given no new values.`);
    };
    return [shape ? { ...stored, name, shape, bytes: gone, read: gone } : { ...stored, name }];
  };
  const formattingOptions = { insertSpaces: true, tabSize: 2 };
  return {
    ...source,
    config: withSettings(source.config, settings),
    configText: Object.entries(settings).reduce(
      (text, [path, value]) => applyEdits(text, modify(text, path.split("."), value, { formattingOptions })),
      source.configText,
    ),
    shards: source.shards
      .map((shard) => ({ ...shard, tensors: shard.tensors.flatMap(resized) }))
      .filter(({ tensors }) => tensors.length > 0),
  };
}

const VALUES_AT_ONCE = 2 ** 24;

/** Runs of rows that are small enough to convert at once. */
export const runsOfRows = (shape: Shape, most = VALUES_AT_ONCE): (Rows | undefined)[] =>
  sizeOf(shape) > most ? spans(shape[0]!, Math.ceil(most / sizeOf(shape.slice(1)))) : [undefined];

type Encode = (values: Float32Array) => Uint8Array;

/** The tensor's latest values, encoded. */
export async function* encoded(stored: StoredTensor, changes: WeightChanges, encode: Encode): Chunks {
  const { name } = stored;
  if (changes.has(name)) {
    const { shape, data } = await changes.read(name);
    invariant(sameShape(shape, stored.shape), `${name} changed its shape to [${shape.join(", ")}].`);
    yield encodeNamed(name, data, encode);
  } else {
    for (const rows of runsOfRows(stored.shape))
      yield encodeNamed(name, (await stored.read(rows)).data, encode);
  }
}

/** An error says which tensor it was. */
export function encodeNamed(name: string, values: Float32Array, encode: Encode): Uint8Array {
  try {
    return encode(values);
  } catch (error) {
    if (!(error instanceof UserError)) throw error;
    throw new UserError({ problem: `${name} cannot be saved. ${error.problem}`, fix: error.fix });
  }
}

/** Says which tensors change, for planning, but has no values. */
export const changesTo = (names: ReadonlySet<string>): WeightChanges => ({
  has: (name) => names.has(name),
  read: (name) => Promise.reject(new Error(`There are no new values for ${name}.`)),
});
