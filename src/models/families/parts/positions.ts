import { range } from "../../../core/collections";
import { UserError } from "../../../core/errors";
import { add, cumSum, type Expr, filled, gather, lengthOf, slice, sub, vector } from "../../../graph";
import type { Scope } from "../../scope";
import { exportedAs } from "./sequence";

/** 0, 1, 2 and so on, computed in the graph, so that an exported graph can leave `length` free. */
export const countUpTo = (length: number): Expr =>
  sub(cumSum(filled({ dtype: "float32", shape: [length] }, 1), 0), 1);

export const positions = (tokens: number): Expr => exportedAs(vector(range(tokens)), () => countUpTo(tokens));

export interface PositionTable {
  contextLength: number;
  /** Rows before the first position's. */
  offset?: number;
}

/** The table of learned positions for `embedded`, which is [batch, tokens, width] and must fit it. */
export function positionTable(
  scope: Scope,
  name: string,
  embedded: Expr,
  { contextLength, offset = 0 }: PositionTable,
): Expr {
  const tokens = lengthOf(embedded, 1);
  if (tokens > contextLength) {
    throw new UserError({
      problem: `The samples have ${tokens} tokens, but this model has positions for only ${contextLength}.`,
      fix: `Use a sequence length of at most ${contextLength}.`,
    });
  }
  return scope.parameter(`${name}.weight`, [offset + contextLength, lengthOf(embedded, -1)]);
}

/** The table's row for each of the tokens, in order. */
export function learnedPositions(scope: Scope, name: string, embedded: Expr, table: PositionTable): Expr {
  const first = table.offset ?? 0;
  const rows = positionTable(scope, name, embedded, table);
  return exportedAs(slice(rows, 0, first, first + lengthOf(embedded, 1)), (sequence) =>
    gather(rows, add(sequence.positions, first)),
  );
}
