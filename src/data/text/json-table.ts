import { UserError } from "../../core/errors";
import { isObject, parseJson } from "../../formats/json";
import { isConversation } from "./chat";
import { type Row, type Table, tableOf } from "./table";

/** One value a line, or one document. The contents decide, since either may have the other's extension. */
export function jsonTable(file: string, text: string): Table {
  const rowOf = (value: unknown, place: string): Row => {
    if (typeof value === "string") return { place, fields: { text: value } };
    if (isObject(value)) return { place, fields: value };
    if (isConversation(value)) return { place, fields: { messages: value } };
    throw new UserError({
      problem: `In ${file}, ${place} is neither an object nor a string.`,
      fix: 'Write each sample as an object, such as {"text": "..."}.',
    });
  };
  const rows = hasValuePerLine(text)
    ? text.split("\n").flatMap((line, index) => {
        // Files that were joined end to end may each start with a byte-order mark, which trimming removes.
        const json = line.trim();
        return json ? rowOf(parseJson(json, `Line ${index + 1} of ${file}`), `line ${index + 1}`) : [];
      })
    : itemsOf(parseJson(text, file), file).map((value, index) => rowOf(value, `item ${index + 1}`));
  return tableOf(file, rows);
}

function hasValuePerLine(text: string): boolean {
  const body = text.trim();
  if (!/^[[{]/.test(body)) return true;
  const end = body.indexOf("\n");
  return end > 0 && /[}\]"]$/.test(body.slice(0, end).trimEnd()) && !/^\s*[,\]}]/.test(body.slice(end));
}

/** A list, a list under one key as in `{"data": [...]}`, or columns as pandas and `datasets` write them. */
function itemsOf(document: unknown, file: string): unknown[] {
  if (Array.isArray(document)) return document;
  if (!isObject(document)) return [document];
  const entries = Object.entries(document);
  const isRow = entries.some(
    ([key, value]) => isConversation(value) || (key === "text" && typeof value === "string"),
  );
  if (isRow) return [document];
  const lists = entries.filter(([, value]) => Array.isArray(value) && value.some(isObject));
  if (lists.length > 1) {
    throw new UserError({
      problem: `${file} holds several lists of samples: ${lists.map(([key]) => key).join(", ")}.`,
      fix: "Save the one to use as a file of its own.",
    });
  }
  if (lists[0]) return lists[0][1] as unknown[];
  const columns = entries.map(([name, value]) => [name, cellsOf(value)] as const);
  const height = columns[0]?.[1]?.length;
  if (!height || columns.some(([, cells]) => cells?.length !== height)) return [document];
  return columns[0]![1]!.map((_, row) =>
    Object.fromEntries(columns.map(([name, cells]) => [name, cells![row]])),
  );
}

function cellsOf(column: unknown): unknown[] | undefined {
  if (Array.isArray(column)) return column;
  return isObject(column) && Object.keys(column).every((key) => /^\d+$/.test(key))
    ? Object.values(column)
    : undefined;
}
