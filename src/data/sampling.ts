import { range } from "../core/collections";
import { Random } from "../core/random";
import type { DataOptions } from "./dataset";

export type Purpose = "calibration" | "evaluation";

const CALIBRATION_SAMPLES = 128;

/** Which samples to take. Calibration draws evenly from the files; evaluation reads them in order. */
export class Sampling {
  readonly wanted: number;
  /** Only calibration has them. */
  readonly seed?: number;
  readonly random?: Random;
  private readonly files: readonly string[];

  constructor(
    { files, samples, seed = 0 }: DataOptions,
    readonly purpose: Purpose,
  ) {
    this.files = files;
    this.wanted = samples ?? (purpose === "calibration" ? CALIBRATION_SAMPLES : Infinity);
    if (purpose === "calibration") {
      this.seed = seed;
      this.random = new Random(seed);
    }
  }

  /** Takes up to its share of the samples from each file that has a share. */
  async fromEachFile<Part extends { length: number }>(
    take: (file: string, count: number) => Promise<Part>,
  ): Promise<Part[]> {
    const parts: Part[] = [];
    let left = this.wanted;
    for (const [index, file] of this.files.entries()) {
      const count = this.random ? Math.ceil((this.wanted - index) / this.files.length) : left;
      if (count <= 0) break;
      parts.push(await take(file, count));
      left -= parts.at(-1)!.length;
    }
    return parts;
  }

  /** Up to `count` of the indices below `size`. */
  choose(size: number, count: number): number[] {
    return (this.random?.permutation(size) ?? range(size)).slice(0, count);
  }
}
