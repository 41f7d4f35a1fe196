import { range } from "../../../core/collections";
import { UserError } from "../../../core/errors";
import { type Expr, lengthOf, slice, vector } from "../../../graph";
import type { Scope } from "../../scope";

export const positions = (tokens: number): Expr => vector(range(tokens));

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
  return slice(positionTable(scope, name, embedded, table), 0, first, first + lengthOf(embedded, 1));
}
