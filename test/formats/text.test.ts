import { gzipSync } from "node:zlib";
import { expect, test } from "vitest";
import { readJsonObject } from "../../src/formats/json";
import { readText } from "../../src/formats/text";
import { expectRefusal, fileOf } from "../support/checkpoints";

const TEXT = "Café 日本 🎉\nsecond line\n";
const utf16 = (text) => Buffer.from(text, "utf16le");

test.each(
  Object.entries({
    "a byte-order mark": `\uFEFF${TEXT}`,
    CRLF: TEXT.replaceAll("\n", "\r\n"),
    CR: TEXT.replaceAll("\n", "\r"),
    "UTF-16LE": utf16(`\uFEFF${TEXT}`),
    "UTF-16BE": utf16(`\uFEFF${TEXT}`).swap16(),
    "UTF-16 with no mark": utf16(TEXT),
    gzip: gzipSync(TEXT),
  }),
)("%s gives the same text", (_, contents) => expect(readText(fileOf("a.txt", contents))).toBe(TEXT));

test.each([
  [Buffer.from("one\ncafé\n", "latin1"), /a\.txt is not valid UTF-8 at line 2/],
  [Buffer.of(1, 2, 3, 0, 0), /not a text file/],
  [utf16(`\uFEFF${TEXT}`).subarray(0, -1), /not valid UTF-16/],
  [gzipSync(TEXT).subarray(0, 20), /damaged/],
])("other bytes are refused (%#)", (contents, words) =>
  expectRefusal(() => readText(fileOf("a.txt", contents)), words),
);

test("JSON may hold Python's Infinity", () => {
  const file = fileOf("config.json", '{"limit": [-Infinity, Infinity], "name": "\\"Infinity NaN"}');
  expect(readJsonObject(file)).toEqual({ limit: [-Infinity, Infinity], name: '"Infinity NaN' });
});
