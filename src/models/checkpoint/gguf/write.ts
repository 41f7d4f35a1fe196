import { buffer } from "node:stream/consumers";
import { groupBy, total } from "../../../core/collections";
import { invariant } from "../../../core/errors";
import { sizeOf } from "../../../core/tensor";
import { ggufBytes, type GgufOutput, writeGguf } from "../../../formats/gguf/file";
import { type GgufType, isGgufType, quantizeQ8, TENSOR_TYPES } from "../../../formats/gguf/tensor-types";
import { field, type Metadata } from "../../../formats/gguf/values";
import { encodeFloats } from "../../../formats/precision";
import { precisionOfDtype } from "../../../formats/safetensors";
import type { Precision, WeightChanges } from "../../model";
import { changesTo, encoded } from "../encode";
import type { StoredTensor, Writer } from "../source";
import { isInterleaved, reorderRows } from "./tensors";
import { withWholeBlocks } from "./whole-blocks";

/** What goes into a GGUF file. */
export interface GgufContents {
  architecture: string;
  headSize: number;
  metadata: Metadata;
  /** By GGUF name. */
  tensors: ReadonlyMap<string, StoredTensor>;
  /** Whether we chose its widths, and so may round them up. */
  isResized?: boolean;
}

const TYPE_OF: Record<Precision, GgufType> = {
  float32: "F32",
  float16: "F16",
  bfloat16: "BF16",
  q8_0: "Q8_0",
};
/** The values of `general.file_type`, which names the commonest type. */
const FILE_TYPES: Partial<Record<GgufType, number>> = { F32: 0, F16: 1, Q8_0: 7, BF16: 32 };

/** Quantising again would undo a solver's work and add zeros, so a changed quantised tensor becomes float16. */
function precisionOf({ dtype, shape }: StoredTensor, precision?: Precision): Precision {
  if (shape.length < 2) return "float32"; // llama.cpp takes norms and biases in no other type.
  if (precision === "q8_0" && shape.at(-1)! % TENSOR_TYPES.Q8_0.width) return "float16";
  return precision ?? precisionOfDtype(dtype) ?? "float16";
}

function plan(given: GgufContents, edits: WeightChanges, precision?: Precision) {
  const [contents, changes] =
    given.isResized && precision === "q8_0" ? withWholeBlocks(given, edits) : [given, edits];
  const tensors = [...contents.tensors].map(([name, stored]): GgufOutput => {
    const { dtype, shape } = stored;
    invariant(isGgufType(dtype), `GGUF has no type ${dtype}.`);
    const changed = changes.has(stored.name);
    const target = precisionOf(stored, precision);
    const type = changed || precision || shape.length < 2 ? TYPE_OF[target] : dtype;
    const encode = (values: Float32Array) =>
      target === "q8_0" ? quantizeQ8(values) : encodeFloats(target, values);
    return {
      name,
      type,
      shape,
      async *bytes() {
        const chunks = changed || type !== dtype ? encoded(stored, changes, encode) : stored.bytes();
        if (!isInterleaved(contents.architecture, name)) yield* chunks;
        else yield reorderRows(await buffer(chunks), shape[0]!, contents.headSize, "gguf");
      },
    };
  });
  const retyped = tensors.some(({ name, type }) => type !== contents.tensors.get(name)!.dtype);
  return { tensors, metadata: withFileType(contents.metadata, tensors, retyped) };
}

function withFileType(metadata: Metadata, tensors: GgufOutput[], retyped: boolean): Metadata {
  if (!retyped && metadata.has("general.file_type")) return metadata;
  const weightsIn = (group: GgufOutput[]) => total(group.map(({ shape }) => sizeOf(shape)));
  const [commonest] = [...groupBy(tensors, ({ type }) => type)].sort(
    ([, a], [, b]) => weightsIn(b) - weightsIn(a),
  );
  const fileType = FILE_TYPES[commonest![0]];
  return fileType === undefined
    ? metadata
    : new Map(metadata).set("general.file_type", field.count(fileType));
}

/** `contents` is called only when GGUF is asked for, and may then explain why the model does not fit it. */
export const ggufWriter = (contents: () => GgufContents): Writer => ({
  precisionOf,
  size(changed, precision) {
    const { metadata, tensors } = plan(contents(), changesTo(changed), precision);
    return ggufBytes(metadata, tensors);
  },
  write(file, changes, precision) {
    const { metadata, tensors } = plan(contents(), changes, precision);
    return writeGguf(file, metadata, tensors);
  },
});
