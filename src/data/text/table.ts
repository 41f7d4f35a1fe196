import { UserError } from "../../core/errors";
import { parseCsv } from "../../formats/csv";
import type { JsonObject } from "../../formats/json";

export interface Row {
  /** For errors, such as "line 7". */
  place: string;
  fields: JsonObject;
}

export interface Table {
  file: string;
  columns: string[];
  rows: Row[];
}

/** Column names match whatever their case and the spaces around them. */
export const plainName = (name: string): string => name.normalize().trim().toLowerCase();

export function tableOf(file: string, rows: Row[]): Table {
  const columns = new Set<string>();
  for (const { fields } of rows) for (const name in fields) columns.add(name);
  return { file, rows, columns: [...columns] };
}

/** A number, or a sentence. */
const looksLikeData = (cell: string) => /^-?\d+$/.test(cell) || cell.split(/\s+/).length > 4;

/** `usualColumns` help to tell the header from a title above it. */
export function csvTable(file: string, text: string, usualColumns: readonly string[]): Table {
  const expected = usualColumns.map(plainName);
  const isExpected = (cell: string) => expected.includes(plainName(cell));
  const { header, rows } = parseCsv(text, file, isExpected);
  if (!header.cells.some(isExpected) && header.cells.some(looksLikeData)) {
    throw new UserError({
      problem: `Line ${header.line} of ${file} looks like data, not like the names of columns.`,
      fix: "Start the file with a header row, such as: text,label",
    });
  }
  const columns = header.cells.filter(Boolean);
  const repeated = columns.find((name, index) => columns.map(plainName).indexOf(plainName(name)) < index);
  if (repeated) {
    throw new UserError({
      problem: `${file} has two columns named "${repeated}".`,
      fix: "Rename one of them.",
    });
  }
  return {
    file,
    columns,
    rows: rows
      // Files that were joined end to end repeat their header.
      .filter(({ cells }) => header.cells.some((name, index) => name !== (cells[index] ?? "")))
      .map(({ line, cells }) => ({
        place: `line ${line}`,
        fields: Object.fromEntries(header.cells.map((name, index) => [name, cells[index]])),
      })),
  };
}
