export interface Column<Row> {
  title: string;
  /** A column with no value in any row is left out. */
  cell(row: Row): string | undefined;
  align?: "left";
}

/** Names come from model files, and must not drive the terminal. */
const printable = (text: string) => text.replace(/\p{Cc}/gu, "\uFFFD");

export function table<Row>(rows: readonly Row[], columns: readonly Column<Row>[]): string {
  const padded = columns.flatMap(({ title, cell, align }) => {
    const cells = rows.map(cell);
    if (cells.every((text) => text === undefined)) return [];
    const texts = [title, ...cells.map((text) => printable(text ?? "-"))];
    const width = texts.reduce((most, text) => Math.max(most, text.length), 0);
    return [texts.map((text) => (align === "left" ? text.padEnd(width) : text.padStart(width)))];
  });
  return (padded[0] ?? [])
    .map((_, line) =>
      padded
        .map((column) => column[line])
        .join("  ")
        .trimEnd(),
    )
    .join("\n");
}

/** Aligned names and values. Those with no value are left out. */
export function fields(values: Record<string, string | undefined>): string {
  const entries = Object.entries(values).filter((entry): entry is [string, string] => entry[1] !== undefined);
  const width = Math.max(...entries.map(([name]) => name.length));
  return entries.map(([name, value]) => `${name.padEnd(width)}  ${printable(value)}`).join("\n");
}

export const paragraphs = (...parts: (string | undefined)[]): string => parts.filter(Boolean).join("\n\n");

/** The text for a cell or a field whose value may be absent. */
export const shown = <Value>(value: Value | undefined | null, format: (value: Value) => string) =>
  value === undefined || value === null ? undefined : format(value);
