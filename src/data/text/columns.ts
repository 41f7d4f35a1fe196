import { UserError } from "../../core/errors";
import { isObject } from "../../formats/json";
import type { DataOptions } from "../dataset";
import { isConversation } from "./chat";
import { plainName, type Table } from "./table";

const TEXT_NAMES = ["text", "content", "sentence", "document"];
const CHAT_NAMES = ["messages", "conversations", "conversation", "chosen"];
const LABEL_NAMES = ["label", "labels", "class", "target", "category", "sentiment"];

export type Columns = Pick<DataOptions, "textColumns" | "labelColumn">;

export const usualColumns = ({ textColumns = [], labelColumn }: Columns): string[] => [
  ...textColumns,
  ...TEXT_NAMES,
  ...(labelColumn ? [labelColumn] : LABEL_NAMES),
];

export const findColumn = ({ columns }: Table, names: readonly string[]) =>
  names.map((name) => columns.find((column) => plainName(column) === plainName(name))).find(Boolean);

export function requireColumn(table: Table, name: string): string {
  const column = table.columns.includes(name) ? name : findColumn(table, [name]);
  if (column) return column;
  throw new UserError({
    problem: `${table.file} has no column named "${name}".`,
    fix: `Choose from: ${table.columns.join(", ")}.`,
  });
}

export const findLabelColumn = (table: Table, { labelColumn }: Columns) =>
  labelColumn ? requireColumn(table, labelColumn) : findColumn(table, LABEL_NAMES);

/** Those named, else one with a usual name, else the chat messages, else all that hold prose, which ids and labels do not. */
export function findTextColumns(table: Table, options: Columns): string[] {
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
  const single = usual ?? findChatColumn(table);
  const found = single ? [single] : prose.length ? prose : holding(/\p{L}/u);
  if (found.length) return found;
  throw new UserError({
    problem: `${table.file} has no column of text among: ${table.columns.join(", ")}.`,
    fix: 'Give each row a "text" field that holds a string.',
  });
}

/** Other lists of objects are refused: their text is nested, so the strings beside them would be taken for it. */
function findChatColumn(table: Table): string | undefined {
  const holding = (test: (value: unknown) => boolean) =>
    table.columns.filter((column) => table.rows.some(({ fields }) => test(fields[column])));
  const chats = holding(isConversation);
  const chat = chats.length === 1 ? chats[0] : findColumn({ ...table, columns: chats }, CHAT_NAMES);
  const nested = chat ? [] : holding((value) => Array.isArray(value) && value.some(isObject));
  if (nested.length === 0) return chat;
  throw new UserError({
    problem: `In ${table.file}, it is not clear which text to read: there are lists of objects under ${nested.join(" and ")}.`,
    fix: 'Name the text column. It may hold strings, or chat messages that have a "role" and a "content".',
  });
}
