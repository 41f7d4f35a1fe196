import { appendFileSync, rmSync, statfsSync } from "node:fs";
import path from "node:path";
import { total } from "../../../core/collections";
import { UserError } from "../../../core/errors";
import { formatBytes } from "../../../core/humanize";
import { rowsOf, type Tensor, zeros } from "../../../core/tensor";
import { readExtent } from "../../../formats/bytes";
import { decodeFloats, encodeFloats, FLOAT_BYTES } from "../../../formats/precision";
import { weightCount } from "../../../models/matrix";
import type { Layer } from "../../../models/model";

/** What is kept of each sample's gradient until its layer is pruned. */
export interface GradientStore {
  add(layer: Layer, gradient: Tensor): void;
  /** For the layer's rows `start` to `end`. */
  read(layer: Layer, start: number, end: number): Promise<Tensor>;
}

/** The mean of the squared gradients, [rows, columns]: the diagonal of the empirical Fisher matrix. */
export function meanSquares(layers: readonly Layer[], samples: number): GradientStore {
  const means = new Map(layers.map(({ name, rows, columns }) => [name, zeros([rows, columns])]));
  return {
    add({ name }, { data }) {
      const mean = means.get(name)!.data;
      for (let i = 0; i < data.length; i++) mean[i]! += data[i]! ** 2 / samples;
    },
    read: async ({ name }, start, end) => rowsOf(means.get(name)!, start, end),
  };
}

/** It has float32's range, and its rounding is far below the scatter between samples. */
const PRECISION = "bfloat16";

/** Every gradient, [samples, rows, columns], in a file a layer. */
export function gradientFiles(layers: readonly Layer[], samples: number, folder: string): GradientStore {
  const files = new Map(layers.map(({ name }, index) => [name, path.join(folder, `gradients-${index}.bin`)]));
  for (const file of files.values()) rmSync(file, { force: true });
  requireSpace(folder, samples * total(layers.map(weightCount)) * FLOAT_BYTES[PRECISION]);
  const written = new Set<string>();
  return {
    add({ name }, { data }) {
      appendFileSync(files.get(name)!, encodeFloats(PRECISION, data));
      written.add(name);
    },
    async read({ name, rows, columns }, start, end) {
      const gradients = zeros([samples, end - start, columns]);
      // A layer that the loss does not depend on has no file.
      if (!written.has(name)) return gradients;
      const rowBytes = columns * FLOAT_BYTES[PRECISION];
      for (let sample = 0; sample < samples; sample++) {
        const [offset, length] = [(sample * rows + start) * rowBytes, (end - start) * rowBytes];
        const bytes = await readExtent({ file: files.get(name)!, offset, length });
        rowsOf(gradients, sample, sample + 1).data.set(decodeFloats(PRECISION, bytes));
      }
      return gradients;
    },
  };
}

function requireSpace(folder: string, bytes: number): void {
  const { bavail, bsize } = statfsSync(folder);
  if (bytes <= bavail * bsize) return;
  throw new UserError({
    problem: `The gradients need ${formatBytes(bytes)} of disk beside the output, where ${formatBytes(bavail * bsize)} is free.`,
    fix: "Free some space, lower the option gradients, or set base=wanda, which stores none.",
  });
}
