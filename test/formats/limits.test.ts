import { execFileSync } from "node:child_process";
import { truncateSync } from "node:fs";
import path from "node:path";
import { gzipSync } from "node:zlib";
import { buildSync } from "esbuild";
import { expect, test } from "vitest";
import { range } from "../../src/core/collections";
import { tensorOf } from "../../src/core/tensor";
import { uint32, uint64 } from "../../src/formats/bytes";
import { string } from "../../src/formats/gguf/values";
import { readStartOfHugeText, readText } from "../../src/formats/text";
import { npyOf, npzOf } from "../support/arrays";
import { expectRefusal, fileOf, newPath } from "../support/checkpoints";

const HEAP_MB = 96;
/** Buffers lie outside the heap. Linux can cap them too. */
const DATA_KB = 500_000;

const bytesOf = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));
const safetensors = (header) => bytesOf(uint64(header.length), header);
const gguf = (tensors, keys, ...rest) => bytesOf("GGUF", uint32(3), uint64(tensors), uint64(keys), ...rest);
const ggufList = (key, length) => bytesOf(string(key), uint32(9), uint32(0), uint64(length));
const ONE = tensorOf("float32", [1], [0]);

function patched(bytes, offsetIn, value) {
  const copy = Buffer.from(bytes);
  copy.writeUInt32LE(value, offsetIn(copy));
  return copy;
}

/** What is refused, the file's start, and its size if zeros follow. */
const CASES = {
  "header.safetensors": [/past the limit of 32 MB/, bytesOf(uint64(2e9), "{}"), 3e9],
  "nested.safetensors": [/levels of nesting/, safetensors(`{"a":${"[".repeat(1e6)}`)],
  "crowded.safetensors": [/objects and lists/, safetensors(`{"a":[${"{},".repeat(4e6)}0]}`)],
  "tensors.safetensors": [/100001 tensors/, safetensors(`{${range(100_001).map((id) => `"t${id}":0`)}}`)],
  "rank.safetensors": [
    /9 dimensions/,
    safetensors(JSON.stringify({ a: { dtype: "F32", shape: range(9), data_offsets: [0, 0] } })),
  ],
  "tensors.gguf": [/tensors, past the limit/, gguf(2 ** 40, 0)],
  "keys.gguf": [/metadata keys, past the limit/, gguf(0, 2 ** 40)],
  "string.gguf": [/past the limit of 64 MB/, gguf(0, 1, uint64(2e9)), 3e9],
  "list.gguf": [/items in a list/, gguf(0, 1, ggufList("a", 2e9)), 3e9],
  "rank.gguf": [/dimensions for a/, gguf(1, 0, string("a"), uint32(2e9))],
  "large.json": [/past the limit of 128 MB/, "{", 3e9],
  "nested.json": [/levels of nesting/, '{"a":'.repeat(1e5)],
  "pieces.model": [/entries or more, past the limit/, "\n\0".repeat(4e6)],
  "shape.npy": [/truncated/, npyOf({ ...ONE, shape: [1e9, 1e9] })],
  "rank.npy": [/9 dimensions/, npyOf({ ...ONE, shape: range(9) })],
  "bomb.npz": [
    /past the limit of 2.15 GB/,
    patched(npzOf({ a: ONE }), (zip) => zip.indexOf("PK\x01\x02") + 24, 4e9),
  ],
  "wide.png": [
    /pixels, past the limit/,
    bytesOf(Buffer.from("89504e470d0a1a0a0000000d", "hex"), "IHDR", Buffer.alloc(8, 1)),
  ],
  "bomb.gz": [
    /past the limit of 537 MB/,
    patched(gzipSync(Buffer.alloc(1e6), { level: 0 }), ({ length }) => length - 4, 1e9),
  ],
  "large.csv": [/past the limit of 537 MB/, "text\n", 3e9],
};

test("files past the limits are refused under a memory cap", () => {
  const script = newPath("read-capped.mjs");
  const banner = { js: 'const require = (await import("node:module")).createRequire(import.meta.url);' };
  const entryPoints = [path.join(__dirname, "read-capped.ts")];
  buildSync({ entryPoints, outfile: script, bundle: true, platform: "node", format: "esm", banner });
  const files = Object.entries(CASES).map(([name, [, contents, size]]) => {
    const file = fileOf(name, contents);
    if (size) truncateSync(file, size);
    return file;
  });
  const node = [process.execPath, `--max-old-space-size=${HEAP_MB}`, script, ...files];
  const [command, ...args] =
    process.platform === "linux" ? ["sh", "-c", `ulimit -d ${DATA_KB} && exec "$@"`, "sh", ...node] : node;
  const outcomes = JSON.parse(execFileSync(command, args, { encoding: "utf8" }));
  for (const [name, [words]] of Object.entries(CASES))
    expect.soft(outcomes[name], name).toMatch(new RegExp(`^UserError: .*${words.source}`));
});

test("a gzip file that understates its size is still stopped at the limit", () => {
  const file = fileOf("a.gz", bytesOf(gzipSync("a".repeat(5000)), gzipSync("b")));
  return expectRefusal(() => readText(file, 1000), /past the limit of 1 kB/);
});

test.each([Buffer.from, gzipSync])(
  "of a corpus past the limit, whole lines from the start are read (%#)",
  async (pack) => {
    const file = fileOf("a.txt", pack("é1\r\né2\r\n".repeat(100)));
    expect(await readStartOfHugeText(file, 11, 999)).toBe("é1\né2\n");
    expect(await readStartOfHugeText(file, 11, 1000)).toBeUndefined();
  },
);
