import type { Method } from "../method";
import { activationNorm } from "./activation-norm";

/** The methods that remove whole units, in the order in which users see them. */
export const STRUCTURED_METHODS: readonly Method[] = [activationNorm];
