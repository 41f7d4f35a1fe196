import { UserError } from "../../core/errors";
import { parseCsv } from "../../formats/csv";
import { isObject, type JsonObject, parseJson } from "../../formats/json";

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

/** The rows of a JSONL, JSON, CSV or TSV file. Any other file is plain text, and gives none. */
export function parseTable(
  file: string,
  text: string,
  expectedColumns: readonly string[],
): Table | undefined {
  const extension = /\.(\w+?)(\.gz)?$/.exec(file.toLowerCase())?.[1];
  if (extension === "csv" || extension === "tsv") return csvTable(file, text, expectedColumns.map(plainName));
  if (extension === "jsonl" || extension === "ndjson" || extension === "json") return jsonTable(file, text);
  return undefined;
}

/** A number, or a sentence. */
const looksLikeData = (cell: string) => /^-?\d+$/.test(cell) || cell.split(/\s+/).length > 4;

function csvTable(file: string, text: string, expected: string[]): Table {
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

function jsonTable(file: string, text: string): Table {
  const rowOf = (value: unknown, place: string): Row => {
    if (typeof value === "string") return { place, fields: { text: value } };
    if (isObject(value)) return { place, fields: value };
    throw new UserError({
      problem: `In ${file}, ${place} is neither an object nor a string.`,
      fix: 'Write each sample as an object, such as {"text": "..."}.',
    });
  };
  const whole = /^\s*\[/.test(text) ? parseJson(text, file) : undefined;
  const rows = Array.isArray(whole)
    ? whole.map((value, index) => rowOf(value, `item ${index + 1}`))
    : text
        .split("\n")
        .flatMap((line, index) =>
          line.trim()
            ? [rowOf(parseJson(line.trim(), `Line ${index + 1} of ${file}`), `line ${index + 1}`)]
            : [],
        );
  return { file, rows, columns: [...new Set(rows.flatMap(({ fields }) => Object.keys(fields)))] };
}
