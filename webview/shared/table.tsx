import type { ComponentChildren } from "preact";
import { type Column, nextSort, type Sort, sortRows } from "./columns";
import { Icon } from "./toolkit";

const MOST_ROWS = 1000;

interface TableProps<Row> {
  label: string;
  rows: readonly Row[];
  columns: readonly Column<Row>[];
  sort: Sort | undefined;
  onSort(sort: Sort | undefined): void;
  keyOf(row: Row): string;
  /** The first column's content, which stays in sight while the rest scroll. */
  heading(row: Row): ComponentChildren;
}

export function Table<Row>({ label, rows, columns, sort, onSort, keyOf, heading }: TableProps<Row>) {
  const shown = columns.filter(({ csvOnly }) => !csvOnly);
  return (
    <div class="table">
      <table aria-label={label}>
        <thead>
          <tr>
            {shown.map((column) => {
              const order = sort?.column === column.id && (sort.descending ? "descending" : "ascending");
              return (
                <th
                  key={column.id}
                  scope="col"
                  class={column.numeric ? "numeric" : ""}
                  aria-sort={order || "none"}
                >
                  <button title={column.help} onClick={() => onSort(nextSort(column, sort))}>
                    {column.title}
                    {order && <Icon name={order === "descending" ? "arrow-down" : "arrow-up"} />}
                  </button>
                </th>
              );
            })}
          </tr>
        </thead>
        <tbody>
          {sortRows(rows, columns, sort)
            .slice(0, MOST_ROWS)
            .map((row) => (
              <tr key={keyOf(row)}>
                <th scope="row">{heading(row)}</th>
                {shown.slice(1).map((column) => (
                  <td
                    key={column.id}
                    class={column.numeric ? "numeric" : ""}
                    title={String(column.value(row) ?? "")}
                  >
                    {column.text?.(row) ?? column.value(row) ?? "–"}
                  </td>
                ))}
              </tr>
            ))}
        </tbody>
      </table>
      {rows.length > MOST_ROWS && (
        <p class="muted">
          These are the first {MOST_ROWS} rows. Sort or filter to see others, or export them all.
        </p>
      )}
    </div>
  );
}
