import { type Shape, type Tensor, tensor, transposed } from "../core/tensor";
import type { Layer, WeightSource } from "./model";

/** A layer's stored tensor as outputs by inputs. It may share memory with `stored`. */
export const matrixOf = ({ rows, columns, ...layer }: Layer, stored: Tensor): Tensor =>
  layer.transposed ? transposed(tensor([columns, rows], stored.data)) : tensor([rows, columns], stored.data);

/** The inverse of `matrixOf`. */
export const storedOf = (layer: Layer, matrix: Tensor, shape: Shape): Tensor =>
  tensor(shape, (layer.transposed ? transposed(matrix) : matrix).data);

export const readMatrix = async (weights: WeightSource, layer: Layer): Promise<Tensor> =>
  matrixOf(layer, await weights.read(layer.tensor));

export const weightCount = ({ rows, columns }: Layer): number => rows * columns;
