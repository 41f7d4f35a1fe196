/** What went wrong, with the numbers, and what to do about it. Both are whole sentences. */
export interface Explanation {
  problem: string;
  fix: string;
}

/** Bad usage or input. The command line and the editor show its words, and no stack trace. */
export class UserError extends Error implements Explanation {
  override readonly name = "UserError";
  readonly problem: string;
  readonly fix: string;

  constructor({ problem, fix }: Explanation, options?: ErrorOptions) {
    super(`${problem} ${fix}`, options);
    this.problem = problem;
    this.fix = fix;
  }
}

export const messageOf = (error: unknown): string => (error instanceof Error ? error.message : String(error));

/** The `code` of a Node system error, such as `ENOENT`. */
export const codeOf = (error: unknown): string | undefined =>
  error instanceof Error && "code" in error ? String(error.code) : undefined;

/** Guards our own invariants. A failure is a bug, never the user's fault. */
export function invariant(condition: unknown, message: string): asserts condition {
  if (!condition) throw new Error(message);
}
