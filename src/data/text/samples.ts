import { UserError } from "../../core/errors";
import { plural } from "../../core/humanize";
import type { Reporter } from "../../core/reporter";
import { isObject } from "../../formats/json";
import { readText } from "../../formats/text";
import type { DataOptions } from "../dataset";
import { parseTable, plainName, type Row, type Table } from "./table";

const TEXT_NAMES = ["text", "content", "sentence", "document"];
const LABEL_NAMES = ["label", "labels", "class", "target", "category", "sentiment"];

/** One text, or a pair, and its class if it has one. */
export interface TextSample {
  texts: string[];
  label?: number;
}

type Columns = Pick<DataOptions, "textColumns" | "labelColumn">;

function read(file: string, { textColumns = [], labelColumn }: Columns) {
  if (/\.(parquet|arrow|xlsx?|ods)$/i.test(file)) {
    throw new UserError({
      problem: `${file} is a kind of table that is not read.`,
      fix: "Export it as CSV or JSONL.",
    });
  }
  const text = readText(file);
  if (!text.trim())
    throw new UserError({ problem: `${file} is empty.`, fix: "Choose a file with some text." });
  const expected = [...textColumns, ...TEXT_NAMES, ...(labelColumn ? [labelColumn] : LABEL_NAMES)];
  return { text, table: parseTable(file, text, expected) };
}

/** A file as one string. A table's fields are joined by a line break, and its rows by an empty line. */
export function readDocument(file: string, options: Columns, reporter: Reporter): string {
  const { text, table } = read(file, options);
  if (!table) return text;
  return rowsWithText(table, findTextColumns(table, options), reporter)
    .map(({ texts }) => texts.filter(Boolean).join("\n"))
    .join("\n\n");
}

/** A sample for each row of a table or line of plain text. Labels are read if `classes` names them. */
export function readSamples(
  file: string,
  options: Columns,
  classes: readonly string[] | undefined,
  reporter: Reporter,
): TextSample[] {
  const { text, table } = read(file, options);
  if (!table) return text.split("\n").flatMap((line) => (line.trim() ? [{ texts: [line.trim()] }] : []));
  const columns = findTextColumns(table, options);
  if (columns.length > 2) {
    throw new UserError({
      problem: `${file} has ${columns.length} columns of text (${columns.join(", ")}), and this model reads one or two.`,
      fix: "Name the text column, or two for a sentence pair.",
    });
  }
  const labelColumn = classes && findLabelColumn(table, options);
  return rowsWithText(table, columns, reporter).map(({ row, texts }) => ({
    texts,
    label: labelColumn ? classOf(file, row, labelColumn, classes) : undefined,
  }));
}

const findColumn = ({ columns }: Table, names: readonly string[]) =>
  names.map((name) => columns.find((column) => plainName(column) === plainName(name))).find(Boolean);

function requireColumn(table: Table, name: string): string {
  const column = table.columns.includes(name) ? name : findColumn(table, [name]);
  if (column) return column;
  throw new UserError({
    problem: `${table.file} has no column named "${name}".`,
    fix: `Choose from: ${table.columns.join(", ")}.`,
  });
}

const findLabelColumn = (table: Table, { labelColumn }: Columns) =>
  labelColumn ? requireColumn(table, labelColumn) : findColumn(table, LABEL_NAMES);

/** Those named, else one with a usual name, else all that hold prose, which ids and labels do not. */
function findTextColumns(table: Table, options: Columns): string[] {
  if (options.textColumns?.length) return options.textColumns.map((name) => requireColumn(table, name));
  const label = findLabelColumn(table, options);
  const holding = (pattern: RegExp) =>
    table.columns.filter(
      (column) =>
        column !== label &&
        table.rows.some(
          ({ fields: { [column]: value } }) => typeof value === "string" && pattern.test(value),
        ),
    );
  const prose = holding(/\p{L}\S*\s+\S*\p{L}|\p{Lo}{2}/u);
  // "question" and "sentence" are a pair, as in QNLI, but "text" and "content" stand alone.
  const usual = findColumn(table, prose.length === 2 ? ["text", "content"] : TEXT_NAMES);
  if (!usual) refuseConversations(table);
  const found = usual ? [usual] : prose.length ? prose : holding(/\p{L}/u);
  if (found.length) return found;
  throw new UserError({
    problem: `${table.file} has no column of text among: ${table.columns.join(", ")}.`,
    fix: 'Give each row a "text" field that holds a string.',
  });
}

/** Their text is nested, so the strings beside them would be taken for it. */
function refuseConversations({ file, columns, rows }: Table): void {
  const nested = columns.find((column) => {
    const value = rows[0]?.fields[column];
    return Array.isArray(value) && value.some(isObject);
  });
  if (!nested) return;
  throw new UserError({
    problem: `In ${file}, "${nested}" holds lists of objects, such as chat messages, which are not read.`,
    fix: 'Write each as one string in a "text" field, or name another text column.',
  });
}

function rowsWithText({ file, rows }: Table, columns: string[], reporter: Reporter) {
  const textOf = ({ place, fields }: Row, column: string): string => {
    const value = fields[column] ?? "";
    if (typeof value === "string" || typeof value === "number") return String(value).replace(/\r\n?/g, "\n");
    throw new UserError({
      problem: `In ${file}, "${column}" at ${place} is not text.`,
      fix: "Name a field that holds a string in every row.",
    });
  };
  const kept = rows
    .map((row) => ({ row, texts: columns.map((column) => textOf(row, column)) }))
    .filter(({ texts }) => texts.some((text) => text.trim()));
  const where = columns.map((column) => `"${column}"`).join(" or ");
  if (kept.length === 0) {
    throw new UserError({
      problem: `${file} has no text under ${where}.`,
      fix: "Name another column or file.",
    });
  }
  if (kept.length < rows.length) {
    reporter.warn(
      `Skipped ${plural(rows.length - kept.length, "row")} of ${file} with no text under ${where}.`,
    );
  }
  if (/^(grand )?totals?:?$/i.test(kept.at(-1)!.texts[0]!)) {
    reporter.warn(`The last row of ${file} looks like a spreadsheet's total, and is read as a sample.`);
  }
  return kept;
}

/** A class by its name, or else by its number. */
function classOf(file: string, { place, fields }: Row, column: string, classes: readonly string[]): number {
  const value = fields[column] ?? "";
  const text = typeof value === "string" ? value.trim() : JSON.stringify(value);
  const index = [
    classes.indexOf(text),
    classes.findIndex((name) => plainName(name) === plainName(text)),
    text ? Number(value) : -1,
  ].find((candidate) => Number.isInteger(candidate) && candidate >= 0 && candidate < classes.length);
  if (index !== undefined) return index;
  const names = classes.slice(0, 10).join(", ") + (classes.length > 10 ? ", …" : "");
  throw new UserError({
    problem: `In ${file}, the label at ${place} is ${text ? `"${text}"` : "empty"}, which is not one of the model's ${classes.length} classes.`,
    fix: `Use a number from 0 to ${classes.length - 1}, or a name: ${names}.`,
  });
}
