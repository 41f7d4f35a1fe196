import type { Shape } from "../../core/tensor";

/** Whether a shape is one that `declared` allows, where -1 is a free length. */
export const fitsShape = (shape: Shape, declared: Shape): boolean =>
  shape.length === declared.length && declared.every((length, axis) => length < 0 || length === shape[axis]);

export const formatShape = (shape: Shape): string =>
  `[${shape.map((length) => (length < 0 ? "any" : length)).join(", ")}]`;
