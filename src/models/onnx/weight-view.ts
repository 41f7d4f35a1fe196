import { range } from "../../core/collections";
import { numbersOf, type Shape, sizeOf } from "../../core/tensor";
import { readTensor } from "../../formats/onnx/file";
import { isFloat, shapeOf } from "../../formats/onnx/tensors";
import { attributeOf, type Network } from "./network";
import { reshaped } from "./operators/layout";

/** A stretch of a view's row-major order that steps evenly through the stored tensor. */
interface Run {
  length: number;
  stride: number;
}

/** A stored tensor as a node sees it, behind any Reshape, Transpose, Cast and Identity. */
export interface WeightView {
  tensor: string;
  shape: Shape;
  runs: readonly Run[];
}

export async function viewOf(network: Network, value: string): Promise<WeightView | undefined> {
  const stored = network.tensors.get(value);
  if (stored) {
    const shape = shapeOf(stored);
    return isFloat(stored.dataType)
      ? { tensor: value, shape, runs: [{ length: sizeOf(shape), stride: 1 }] }
      : undefined;
  }
  const node = network.producerOf(value);
  if (!node || network.flowing.has(value) || !/^(Identity|Cast|Reshape|Transpose)$/.test(node.opType))
    return undefined;
  const view = await viewOf(network, node.inputs[0]!);
  if (view && node.opType === "Reshape") {
    const target = network.tensors.get(node.inputs[1]!);
    return (
      target && { ...view, shape: reshaped(view.shape, numbersOf(await readTensor(network.file, target))) }
    );
  }
  if (view && node.opType === "Transpose") {
    const order = attributeOf(node, "perm")?.ints?.map(Number) ?? range(view.shape.length).reverse();
    const axes = order.length === view.shape.length ? runsByAxis(view) : undefined;
    return (
      axes && {
        ...view,
        shape: order.map((axis) => view.shape[axis]!),
        runs: order.flatMap((axis) => axes[axis]!),
      }
    );
  }
  return view;
}

/** Undefined if an axis cuts across a run. */
function runsByAxis({ shape, runs }: WeightView): Run[][] | undefined {
  const pending = runs.filter(({ length }) => length > 1);
  const axes: Run[][] = [];
  for (let needed of shape) {
    const taken: Run[] = [];
    while (needed > 1) {
      const run = pending.shift();
      if (!run) return undefined;
      const length = Math.min(run.length, needed);
      if (Math.max(run.length, needed) % length !== 0) return undefined;
      const rest = run.length / length;
      taken.push({ length, stride: run.stride * rest });
      if (rest > 1) pending.unshift({ length: rest, stride: run.stride });
      needed /= length;
    }
    axes.push(taken);
  }
  return axes;
}

/** How a view lies in its stored tensor, taken as a matrix. */
export interface MatrixLayout {
  rows: number;
  columns: number;
  transposed: boolean;
  /** Split the view's columns into `lengths` and transpose by `order` to get the stored ones. */
  columnAxes: { lengths: Shape; order: Shape };
}

/** Undefined if the stored tensor is neither rows by columns nor columns by rows. */
export function layoutOf(view: WeightView, rowAxis: number): MatrixLayout | undefined {
  const axes = runsByAxis(view);
  if (!axes?.[rowAxis] || sizeOf(view.shape) === 0) return undefined;
  const rows = view.shape[rowAxis]!;
  const columns = sizeOf(view.shape) / rows;
  const rowsStepBy = (step: number) =>
    axes[rowAxis]!.every(
      ({ stride }, index, runs) =>
        stride === step * sizeOf(runs.slice(index + 1).map(({ length }) => length)),
    );
  if (!rowsStepBy(columns) && !rowsStepBy(1)) return undefined;
  const across = axes.toSpliced(rowAxis, 1).flat();
  const order = range(across.length).sort((a, b) => across[b]!.stride - across[a]!.stride);
  return {
    rows,
    columns,
    transposed: !rowsStepBy(columns),
    columnAxes: { lengths: across.map(({ length }) => length), order },
  };
}
