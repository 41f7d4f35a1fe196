export type Value = string | number | undefined;

/** A column of a table, on screen and in CSV. */
export interface Column<Row> {
  /** Its CSV heading, and the name under which a sort order is saved. */
  id: string;
  title: string;
  help?: string;
  numeric?: boolean;
  /** Left off the screen, because another column's text includes it. */
  csvOnly?: boolean;
  value(row: Row): Value;
  /** By default the value itself. */
  text?(row: Row): string | undefined;
}

export interface Sort {
  column: string;
  descending: boolean;
}

const naturally = new Intl.Collator("en", { numeric: true }).compare;

/** Stable, with `layers.2` before `layers.10`, and missing values last in either direction. */
export function sortRows<Row>(
  rows: readonly Row[],
  columns: readonly Column<Row>[],
  sort?: Sort,
): readonly Row[] {
  const column = columns.find(({ id }) => id === sort?.column);
  if (!sort || !column) return rows;
  return rows.toSorted((first, second) => {
    const [a, b] = [column.value(first), column.value(second)];
    if (a === undefined || b === undefined) return Number(a === undefined) - Number(b === undefined);
    const order = typeof a === "number" && typeof b === "number" ? a - b : naturally(String(a), String(b));
    return sort.descending ? -order : order;
  });
}

/** Clicking a heading goes through its natural direction, the opposite, and no order at all. */
export function nextSort<Row>({ id, numeric = false }: Column<Row>, sort?: Sort): Sort | undefined {
  if (sort?.column !== id) return { column: id, descending: numeric };
  return sort.descending === numeric ? { column: id, descending: !numeric } : undefined;
}

function csvField(value: Value): string {
  if (typeof value !== "string") return String(value ?? "");
  // A spreadsheet would run these as formulas. The apostrophe makes it show them as text.
  const text = /^(\s*[=+\-@]|[\t\r])/.test(value) ? `'${value}` : value;
  return /[",;\t\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

/** RFC 4180, with numbers in full. */
export function toCsv<Row>(rows: readonly Row[], columns: readonly Column<Row>[]): string {
  const lines = [
    columns.map(({ id }) => id),
    ...rows.map((row) => columns.map((column) => column.value(row))),
  ];
  return lines.map((fields) => `${fields.map(csvField).join(",")}\r\n`).join("");
}
