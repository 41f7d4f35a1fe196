import { readFileSync } from "node:fs";
import path from "node:path";
import { expect, test } from "vitest";
import { readParquet } from "../../src/formats/parquet/file";
import { expectRefusal, fileOf } from "../support/checkpoints";

const fixture = (name) => path.resolve(__dirname, `../fixtures/parquet/${name}.parquet`);

/** A fixture in which the first run of the bytes `from` is overwritten, from its start, by `to`. */
function damagedCopy(name, from, to) {
  const bytes = readFileSync(fixture(name));
  const at = bytes.indexOf(from, 0, "hex");
  expect(at).toBeGreaterThan(0);
  bytes.write(to, at, "hex");
  return fileOf("a.parquet", bytes);
}

test("pages of the second version are read, with deltas, nulls and lists", async () => {
  const { rows } = await readParquet(fixture("deltas"), Infinity);
  expect(rows).toHaveLength(12);
  expect(rows.slice(8)).toEqual([
    { text: "w1 w2", note: "a b", label: 1, flag: true, ids: [1, 2] },
    { text: "w1 w3", note: "a b", label: 0, flag: false, ids: [] },
    { text: null, note: "a b", label: 1, flag: null, ids: null },
    { text: "w3", note: "a b", label: 0, flag: true, ids: [3] },
  ]);
});

test.each([
  [/1073741823 values in one run/, "none", "020000000401010302", "05000000feffffff07"],
  [/63 values, where there is room for 2/, "none", "2c1504", "2c157e"],
  [/the column id lacks values/, "none", "2c1504", "2c1502"],
  [/no number of bytes/, "none", "151215122c", "15122512"],
  [/200 bits an index/, "none", "0401010302", "0401c8"],
  [/too wide a Zstandard window/, "zstd", "28b52ffd200c", "28b52ffd00a0"],
  [/miscounts its nulls/, "deltas", "5c15181506", "5c15181504"],
  [/blocks of 128 values in -1 parts/, "deltas", "80010409", "8001ffffffff0f"],
  [/63 shared bytes/, "deltas", "8001040900", "800104097e"],
  [/not those of its schema/, "deltas", "6964731502", "6964731501"],
])("a damaged file is refused before it is decoded: %s", (words, name, from, to) =>
  expectRefusal(() => readParquet(damagedCopy(name, from, to), Infinity), words),
);

test("a column that is named twice is refused", async () => {
  const bytes = readFileSync(fixture("deltas"));
  bytes.write("flag", bytes.lastIndexOf("text"));
  await expectRefusal(() => readParquet(fileOf("a.parquet", bytes), Infinity), /not those of its schema/);
});
