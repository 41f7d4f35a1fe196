import { UserError } from "../../core/errors";
import { plural } from "../../core/humanize";
import type { Reporter } from "../../core/reporter";
import type { Tokenizer } from "../dataset";
import type { Purpose } from "../sampling";
import { chatWriter, isConversation, withoutAddedStart } from "./chat";
import { type Columns, findLabelColumn, findTextColumns, usualColumns } from "./columns";
import { readContents } from "./contents";
import { plainName, type Row, type Table } from "./table";

/** One text, or a pair, and its class if it has one. */
export interface TextSample {
  texts: string[];
  label?: number;
}

export interface TextReading {
  options: Columns;
  purpose: Purpose;
  /** It has the chat template. */
  tokenizer: Tokenizer;
  reporter: Reporter;
}

const read = (source: string, { options, purpose, reporter }: TextReading) =>
  readContents(source, { purpose, reporter, usualColumns: usualColumns(options) });

/** A file or folder as one string. A table's fields are joined by a line break, and its rows by an empty line. */
export async function readDocument(source: string, reading: TextReading): Promise<string> {
  const table = await read(source, reading);
  if (typeof table === "string") return table;
  const rows = await rowsWithText(table, findTextColumns(table, reading.options), reading);
  const document = rows.map(({ texts }) => texts.filter(Boolean).join("\n")).join("\n\n");
  return withoutAddedStart(document, reading.tokenizer);
}

/** A sample for each row of a table or line of plain text. Labels are read if `classes` names them. */
export async function readSamples(
  source: string,
  classes: readonly string[] | undefined,
  reading: TextReading,
): Promise<TextSample[]> {
  const table = await read(source, reading);
  if (typeof table === "string")
    return table.split("\n").flatMap((line) => (line.trim() ? [{ texts: [line.trim()] }] : []));
  const columns = findTextColumns(table, reading.options);
  if (columns.length > 2) {
    throw new UserError({
      problem: `${source} has ${columns.length} columns of text (${columns.join(", ")}), and this model reads one or two.`,
      fix: "Name the text column, or two for a sentence pair.",
    });
  }
  const labelColumn = classes && findLabelColumn(table, reading.options);
  return (await rowsWithText(table, columns, reading)).map(({ row, texts }) => ({
    texts: texts.map((text) => withoutAddedStart(text, reading.tokenizer)),
    label: labelColumn ? classOf(source, row, labelColumn, classes) : undefined,
  }));
}

async function rowsWithText({ file, rows }: Table, columns: string[], { tokenizer, reporter }: TextReading) {
  const hasChat = rows.some(({ fields }) => columns.some((column) => isConversation(fields[column])));
  const writeChat = hasChat ? await chatWriter(tokenizer, reporter) : undefined;
  const textOf = ({ place, fields }: Row, column: string): string => {
    const value = fields[column] ?? "";
    if (typeof value === "string" || typeof value === "number") return String(value).replace(/\r\n?/g, "\n");
    if (isConversation(value)) return writeChat!(value, `${place} of ${file}`);
    if (Array.isArray(value) && value.length === 0) return "";
    throw new UserError({
      problem: `In ${file}, "${column}" at ${place} is not text.`,
      fix: "Name a field that holds a string, or chat messages, in every row.",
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
  const text = typeof value === "object" ? JSON.stringify(value) : `${value as string | number}`.trim();
  const index = [
    classes.indexOf(text),
    classes.findIndex((name) => plainName(name) === plainName(text)),
    text ? Number(typeof value === "boolean" ? value : text.normalize("NFKC")) : -1,
  ].find((candidate) => Number.isInteger(candidate) && candidate >= 0 && candidate < classes.length);
  if (index !== undefined) return index;
  const names = classes.slice(0, 10).join(", ") + (classes.length > 10 ? ", …" : "");
  throw new UserError({
    problem: `In ${file}, the label at ${place} is ${text ? `"${text}"` : "empty"}, which is not one of the model's ${classes.length} classes.`,
    fix: `Use a number from 0 to ${classes.length - 1}, or a name: ${names}.`,
  });
}
