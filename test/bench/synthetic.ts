// Llama checkpoints of any size, with random float16 weights and the bundled sample's tokenizer.
import { copyFileSync, mkdtempSync, readFileSync, writeFileSync } from "node:fs";
import path from "node:path";
import { Random } from "../../src/core/random";
import { sizeOf } from "../../src/core/tensor";
import { encodeFloats } from "../../src/formats/precision";
import { writeSafetensors } from "../../src/formats/safetensors";
import { architectureOf } from "../../src/models/families/registry";
import { ROOT, scratch } from "./support";

const SAMPLE = path.join(ROOT, "media/sample");

/** A prime, so that no two rows cut from the repeating noise are alike. */
const PERIOD = 1_000_003;
const random = new Random(0);
const noise = encodeFloats(
  "float16",
  new Float32Array(PERIOD).map(() => 0.02 * random.normal()),
);

async function* valuesOf(shape, seed) {
  if (shape.length === 1) return yield encodeFloats("float16", new Float32Array(shape[0]).fill(1));
  let start = 2 * ((7919 * seed) % PERIOD);
  for (let left = 2 * sizeOf(shape); left > 0; start = 0) {
    const chunk = noise.subarray(start, start + left);
    left -= chunk.length;
    yield chunk;
  }
}

/** Writes a folder whose config has these sizes. */
export async function syntheticLlama(sizes) {
  const folder = mkdtempSync(path.join(scratch, "llama-"));
  const config = { architectures: ["LlamaForCausalLM"], model_type: "llama", dtype: "float16", ...sizes };
  writeFileSync(path.join(folder, "config.json"), JSON.stringify(config));
  for (const name of ["tokenizer.json", "tokenizer_config.json"])
    copyFileSync(path.join(SAMPLE, "model", name), path.join(folder, name));
  const { parameters } = architectureOf(config);
  await writeSafetensors(
    path.join(folder, "model.safetensors"),
    [...parameters].map(([name, shape], seed) => ({
      name,
      shape,
      dtype: "F16",
      bytes: () => valuesOf(shape, seed),
    })),
  );
  return folder;
}

/** The sample's text, repeated until it has a quarter of a million tokens. */
export function longText() {
  const file = path.join(scratch, "long.txt");
  writeFileSync(file, readFileSync(path.join(SAMPLE, "calibration.txt"), "utf8").repeat(8));
  return file;
}
