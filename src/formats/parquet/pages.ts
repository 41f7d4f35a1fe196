// hyparquet loops and allocates as far as a page's counts say, so every count is checked before it decodes any.
import type { ColumnMetaData, DataReader, Encoding, PageHeader, SchemaTree } from "hyparquet";
import { parquetHeader } from "hyparquet/src/column.js";
import { decompressPage } from "hyparquet/src/datapage.js";
import { deltaBinaryUnpack } from "hyparquet/src/delta.js";
import { readRleBitPackedHybrid } from "hyparquet/src/encoding.js";
import { getMaxDefinitionLevel, getMaxRepetitionLevel, getTreePath } from "hyparquet/src/schema.js";
import { readVarInt } from "hyparquet/src/thrift.js";
import { CODECS } from "./codecs";

/** Writers round their last run up, by as much as a few hundred values. */
const RUN_PADDING = 1024;

interface Column extends ColumnMetaData {
  deepestRepetition: number;
  deepestDefinition: number;
}

const readerOf = (bytes: Uint8Array): DataReader => ({
  view: new DataView(bytes.buffer, bytes.byteOffset, bytes.length),
  offset: 0,
});

const unread = ({ view, offset }: DataReader) => view.byteLength - offset;

const bitsOf = (value: number) => 32 - Math.clz32(value);

function within(most: number, claim: number | undefined, things: string): number {
  if (claim !== undefined && Number.isInteger(claim) && claim >= 0 && claim <= most) return claim;
  throw new Error(`a page claims ${claim ?? "no number of"} ${things}, where there is room for ${most}`);
}

function take(reader: DataReader, claim: number | undefined): Uint8Array {
  const length = within(unread(reader), claim, "bytes");
  const bytes = new Uint8Array(reader.view.buffer, reader.view.byteOffset + reader.offset, length);
  reader.offset += length;
  return bytes;
}

function takePrefixed(reader: DataReader): Uint8Array {
  return take(reader, readerOf(take(reader, 4)).view.getUint32(0, true));
}

/** Throws unless the pages of one column of a row group fit what the footer says of them. */
export function checkPages(chunk: Uint8Array, stated: ColumnMetaData, schema: SchemaTree): void {
  const path = getTreePath(schema, stated.path_in_schema);
  const column = {
    ...stated,
    deepestRepetition: getMaxRepetitionLevel(path),
    deepestDefinition: getMaxDefinitionLevel(path),
  };
  const reader = readerOf(chunk);
  let bytesLeft = Number(column.total_uncompressed_size);
  let valuesLeft = Number(column.num_values);
  while (unread(reader) > 1) {
    const header = parquetHeader(reader);
    const stored = take(reader, header.compressed_page_size);
    const size = within(bytesLeft, header.uncompressed_page_size, "bytes");
    bytesLeft -= size;
    if (header.type === "DICTIONARY_PAGE")
      within(8 * size, header.dictionary_page_header?.num_values, "entries");
    else valuesLeft -= checkDataPage(stored, header, column, valuesLeft);
  }
  if (valuesLeft !== 0) throw new Error(`the column ${column.path_in_schema.join(".")} lacks values`);
}

/** Returns how many values the page holds, nulls included. */
function checkDataPage(stored: Uint8Array, header: PageHeader, column: Column, most: number): number {
  const { data_page_header: older, data_page_header_v2: newer, uncompressed_page_size: size } = header;
  const unpacked = (bytes: Uint8Array, length: number) =>
    readerOf(decompressPage(bytes, length, column.codec, CODECS));

  if (header.type === "DATA_PAGE" && older) {
    const count = within(most, older.num_values, "values");
    const page = unpacked(stored, size);
    const present = checkLevels(() => takePrefixed(page), column, count);
    checkValues(page, older.encoding, column, present);
    return count;
  }
  if (header.type === "DATA_PAGE_V2" && newer) {
    const count = within(most, newer.num_values, "values");
    const page = readerOf(stored);
    const levels = {
      repetition: take(page, newer.repetition_levels_byte_length),
      definition: take(page, newer.definition_levels_byte_length),
    };
    const present = checkLevels((kind) => levels[kind], column, count);
    if (present !== count - newer.num_nulls) throw new Error("a page miscounts its nulls");
    const rest = size - page.offset;
    const values = newer.is_compressed && rest ? unpacked(stored.subarray(page.offset), rest) : page;
    checkValues(values, newer.encoding, column, present);
    return count;
  }
  throw new Error("a page is of no known kind");
}

/** Returns how many of the `count` values are not null. */
function checkLevels(
  bytesOf: (kind: "repetition" | "definition") => Uint8Array,
  { deepestRepetition, deepestDefinition }: Column,
  count: number,
): number {
  if (deepestRepetition) checkRuns(bytesOf("repetition"), bitsOf(deepestRepetition), count);
  if (!deepestDefinition) return count;
  const runs = bytesOf("definition");
  checkRuns(runs, bitsOf(deepestDefinition), count);
  const levels = new Uint8Array(count);
  readRleBitPackedHybrid(readerOf(runs), bitsOf(deepestDefinition), levels, runs.length);
  return levels.reduce((present, level) => present + Number(level === deepestDefinition), 0);
}

/** The encodings that are not named here spend bytes on every value, so they end with the page. */
function checkValues(page: DataReader, encoding: Encoding, { type }: Column, count: number): void {
  if (count === 0) return;
  switch (encoding) {
    case "RLE":
    case "RLE_DICTIONARY":
    case "PLAIN_DICTIONARY": {
      if (type === "BOOLEAN") return checkRuns(takePrefixed(page), 1, count);
      const width = within(32, take(page, 1)[0], "bits an index");
      return checkRuns(take(page, unread(page)), width, count);
    }
    case "DELTA_BINARY_PACKED":
    case "DELTA_LENGTH_BYTE_ARRAY":
      return checkDeltaBlocks(page);
    case "DELTA_BYTE_ARRAY": {
      const [shared, own] = [deltasOf(page, count), deltasOf(page, count)];
      let previous = 0;
      for (let index = 0; index < count; index++)
        previous = within(previous, shared[index], "shared bytes") + own[index]!;
    }
  }
}

/** A run is one value repeated, or groups of eight values of `width` bits each. */
function checkRuns(runs: Uint8Array, width: number, count: number): void {
  const reader = readerOf(runs);
  for (let left = count; left > 0 && (width > 0 || unread(reader) > 0);) {
    const header = readVarInt(reader);
    const packed = header & 1;
    const length = within(left + RUN_PADDING, (header >>> 1) * (packed ? 8 : 1), "values in one run");
    reader.offset += packed ? Math.max(1, (length / 8) * width) : Math.ceil(width / 8);
    left -= length;
  }
}

function checkDeltaBlocks(page: DataReader): void {
  const reader = { ...page };
  const [values, parts] = [readVarInt(reader), readVarInt(reader)];
  if (values <= 0 || parts <= 0 || values % (8 * parts) !== 0)
    throw new Error(`a page claims blocks of ${values} values in ${parts} parts`);
}

function deltasOf(page: DataReader, count: number): Int32Array {
  checkDeltaBlocks(page);
  const values = new Int32Array(count);
  deltaBinaryUnpack(page, count, values);
  return values;
}
