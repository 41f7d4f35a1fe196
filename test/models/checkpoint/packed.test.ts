import { readdirSync, readFileSync, statSync } from "node:fs";
import path from "node:path";
import fc from "fast-check";
import { expect, test } from "vitest";
import { countZeros, tensor } from "../../../src/core/tensor";
import { writePacked } from "../../../src/formats/packed";
import { roundTo } from "../../../src/formats/precision";
import { silentJob } from "../../../src/jobs/context";
import { exportModel } from "../../../src/jobs/export";
import { inspect } from "../../../src/jobs/inspect";
import { prune } from "../../../src/jobs/prune";
import { openCheckpoint } from "../../../src/models/checkpoint/open";
import { packFloats, unpack } from "../../../src/models/checkpoint/packed/packing";
import { openModel } from "../../../src/models/open";
import { expectRefusal, fileOf, newPath, saved } from "../../support/checkpoints";
import { SAMPLE } from "../../support/cli";

const resources = { device: "cpu", threads: 1 };
const FIXTURE = path.resolve(__dirname, "../../fixtures/version-1.packed");
const archive = readFileSync(FIXTURE);
const unpackAll = async (bytes) => saved(await openCheckpoint(fileOf("a.packed", bytes)), "hf");

test("any values come back with the same bits, signs of zeros included", () => {
  const value = fc.oneof(fc.constantFrom(0, -0), fc.float({ min: -6e4, max: 6e4, noNaN: true }));
  fc.assert(
    fc.property(fc.array(value), fc.constantFrom("float32", "float16", "bfloat16"), (values, precision) => {
      const stored = tensor([values.length], values);
      roundTo(precision, stored.data);
      const { packing, parts } = packFloats(stored, precision);
      expect(unpack(Buffer.concat(parts), stored.shape, precision, packing, () => new Error())).toEqual(
        stored,
      );
    }),
    { seed: 1 },
  );
});

test("a pruned model packs to the size of its mask and kept values, and unpacks to the same files", async () => {
  const run = (name) =>
    prune(
      { model: SAMPLE.model, steps: [{ method: "magnitude", target: 0.75 }], out: newPath(name), resources },
      silentJob,
    );
  const [folder, packed] = [(await run("folder")).output, (await run("model.packed")).output];
  const { format, sparsity, prunableParameters } = await inspect({ model: packed.path }, silentJob);
  expect([format, sparsity]).toEqual(["packed", 0.75]);
  const tokenizerBytes = statSync(path.join(SAMPLE.model, "tokenizer.json")).size;
  const expected = folder.bytes + tokenizerBytes - prunableParameters * (0.75 * 2 - 1 / 8);
  expect(packed.bytes / expected).toBeCloseTo(1, 1);

  const again = await exportModel({ model: packed.path, out: newPath(), resources }, silentJob);
  expect(readdirSync(again.path)).toEqual(readdirSync(SAMPLE.model));
  for (const name of readdirSync(again.path))
    expect(readFileSync(path.join(again.path, name)).equals(readFileSync(path.join(folder.path, name)))).toBe(
      true,
    );
  const tokensOf = async (model) => (await (await openModel(model)).tokenizer()).encode("Once upon a time");
  expect(await tokensOf(packed.path)).toEqual(await tokensOf(SAMPLE.model));
});

test("an archive of version 1 opens, with its whole, masked and low-bit tensors", async () => {
  const { weights, layers } = await openModel(FIXTURE);
  const read = (name) => weights.read(`model.${name}.weight`);
  expect(layers).toHaveLength(7);
  expect([...(await read("norm")).data.subarray(0, 4)]).toEqual([1, 2, 3, 4]);
  expect([...(await read("layers.0.self_attn.q_proj")).data.subarray(0, 8)]).toEqual([
    1, 0, -0, 0, 5, 0, 0, 0,
  ]);
  const lowBit = await read("layers.0.mlp.up_proj");
  expect([...lowBit.data.subarray(0, 8)]).toEqual([-0.75, -0.5, -0.25, 0, 0.25, 0.5, 0.75, 1]);
  expect(countZeros(lowBit)).toBe((16 * 16) / 8);
});

test("a changed or missing byte is refused, wherever it is", () =>
  fc.assert(
    fc.asyncProperty(fc.nat(archive.length - 1), async (at) => {
      await expectRefusal(() => unpackAll(archive.subarray(0, at)), /truncated|limit/);
      await expectRefusal(
        () => unpackAll(Buffer.from(archive).fill(archive[at] ^ 16, at, at + 1)),
        /damaged|version|limit/,
      );
    }),
    { seed: 1, numRuns: 25 },
  ));

test("a later version asks for an update", () =>
  expectRefusal(() => unpackAll(Buffer.from(archive).fill(2, 26, 27)), /version 2.*Update SparseLens/));

test.for([
  [/no valid files\.0\.name/, { name: "../config.json" }, {}],
  [/has no config\.json/, { name: "other.json" }, {}],
  [/x lies outside its data/, {}, { length: 1e6 }],
  [/x has 2 bytes, which does not fit F32 \[4\]/, {}, {}],
  [/x has 2 bytes, which does not fit/, {}, { packing: { negativeZeros: false } }],
  [/past the limit/, {}, { shape: [2 ** 20, 2 ** 20], packing: { negativeZeros: false } }],
])("an index that is sound but untrue is refused: %s", async ([words, file, entry]) => {
  const out = newPath("a.packed");
  await writePacked(out, async function* (add) {
    const place = yield* add([Buffer.from("{}")]);
    const tensors = [{ name: "x", dtype: "F32", shape: [4], ...place, ...entry }];
    return { files: [{ name: "config.json", ...place, ...file }], shards: [{ metadata: {}, tensors }] };
  });
  await expectRefusal(() => unpackAll(readFileSync(out)), words);
});
