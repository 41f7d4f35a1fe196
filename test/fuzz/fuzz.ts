import { readFileSync, truncateSync, writeFileSync } from "node:fs";
import { UserError } from "../../src/core/errors";
import { Random } from "../../src/core/random";
import { mutated } from "./mutate";

export interface Target {
  /** Writes valid files into a folder, and returns the paths of those to mutate. */
  samples(folder: string): string[] | Promise<string[]>;
  read(file: string): unknown;
}

export interface Trial {
  file: string;
  input: Buffer;
  outcome: "read" | "refused" | "fault";
  error?: unknown;
}

/** Emptying a file first would make some file systems flush it to disk each time. */
function overwrite(file: string, bytes: Buffer): void {
  writeFileSync(file, bytes, { flag: "r+" });
  truncateSync(file, bytes.length);
}

/** Endless, and the same for one seed. Anything but success or a UserError is a fault. */
export async function* trials(target: Target, folder: string, seed: number): AsyncGenerator<Trial> {
  const random = new Random(seed);
  const samples = (await target.samples(folder)).map((file) => ({ file, original: readFileSync(file) }));
  for (const { file } of samples) await target.read(file);
  for (;;) {
    const { file, original } = samples[random.below(samples.length)]!;
    const input = mutated(original, random);
    // Each is changed where it lies, among the files that it goes with. After a crash it is still there.
    overwrite(file, input);
    let trial: Trial = { file, input, outcome: "read" };
    try {
      await target.read(file);
    } catch (error) {
      trial = { file, input, error, outcome: error instanceof UserError ? "refused" : "fault" };
    }
    overwrite(file, original);
    yield trial;
  }
}
