import type { Method } from "../method";
import { iterativeMagnitude } from "./iterative-magnitude";
import { nepenthe } from "./nepenthe";

export const TRAINED_METHODS: readonly Method[] = [nepenthe, iterativeMagnitude];
