import type { Shape } from "../../core/tensor";
import { type Expr, reshape, transpose } from "../../graph";
import type { Layer } from "../../models/model";
/** `matrixOf` and `storedOf`, inside a graph. */
export const asMatrix = ({ rows, columns, transposed }: Layer, stored: Expr): Expr =>
  transposed ? transpose(reshape(stored, [columns, rows])) : reshape(stored, [rows, columns]);

export const asStored = ({ transposed }: Layer, matrix: Expr, shape: Shape): Expr =>
  reshape(transposed ? transpose(matrix) : matrix, shape);
