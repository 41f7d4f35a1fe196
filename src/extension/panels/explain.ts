import { type Explanation, messageOf, UserError } from "../../core/errors";

/** Any failure, as plain data that a panel can show. */
export const explain = (error: unknown): Explanation =>
  error instanceof UserError
    ? { problem: error.problem, fix: error.fix }
    : { problem: messageOf(error).split("\n")[0]!, fix: "Try again, or see SparseLens: Show Log." };
