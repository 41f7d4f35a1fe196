import { UserError } from "../core/errors";
import type { Method } from "./method";
import { magnitude } from "./one-shot/magnitude";
import { sparseGpt } from "./one-shot/sparsegpt";
import { wanda } from "./one-shot/wanda";

/** Every method, in the order in which users see them. */
export const METHODS: readonly Method[] = [magnitude, wanda, sparseGpt];

export function findMethod(id: string): Method {
  const method = METHODS.find((candidate) => candidate.id === id);
  if (method) return method;
  throw new UserError({
    problem: `There is no method "${id}".`,
    fix: `Choose one of ${METHODS.map((known) => known.id).join(", ")}.`,
  });
}
