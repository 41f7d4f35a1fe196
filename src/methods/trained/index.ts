import type { Method } from "../method";
import { ast } from "./ast";
import { iterativeMagnitude } from "./iterative-magnitude";
import { joint } from "./joint";
import { loSparse } from "./losparse";
import { nepenthe } from "./nepenthe";
import { proxSparse } from "./proxsparse";
import { spLora } from "./sp-lora";

export const TRAINED_METHODS: readonly Method[] = [
  spLora,
  proxSparse,
  ast,
  loSparse,
  joint,
  nepenthe,
  iterativeMagnitude,
];
