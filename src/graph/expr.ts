import { invariant } from "../core/errors";
import { type AnyTensor, type DType, type Shape, type TensorType, tensorOf } from "../core/tensor";
import type { OnnxAttribute } from "../runtime/onnx-schema";

export type UnaryOp =
  | "Neg"
  | "Abs"
  | "Exp"
  | "Log"
  | "Sqrt"
  | "Tanh"
  | "Sigmoid"
  | "Relu"
  | "Erf"
  | "Softplus"
  | "Sin"
  | "Cos"
  | "Sign"
  | "Round"
  | "Floor"
  | "Not";
export type ArithmeticOp = "Add" | "Sub" | "Mul" | "Div" | "Pow" | "Max" | "Min";
export type PredicateOp = "Less" | "Greater" | "Equal" | "And" | "Or";

/** How a kernel slides over the spatial axes. `pads` lists every axis's start, then every end. */
export interface Window {
  kernel: Shape;
  strides: Shape;
  pads: Shape;
  dilations: Shape;
}

/** An ONNX operator, given as is. */
export interface Kernel {
  opType: string;
  domain?: string;
  attributes: OnnxAttribute[];
  outputCount: number;
  /** Positions among the operator's inputs that are left empty. */
  omittedInputs?: readonly number[];
}

/** Every operator with its attributes. Emission and gradients are tables over this type. */
export interface Attributes extends Record<UnaryOp | ArithmeticOp | PredicateOp, object> {
  Input: { name: string };
  Constant: { value: AnyTensor };
  StopGradient: object;
  Cast: object;
  Where: object;
  MatMul: { transposeA: boolean; transposeB: boolean };
  ReduceSum: { axes: Shape; keepAxes: boolean };
  ReduceMean: { axes: Shape; keepAxes: boolean };
  ReduceMax: { axes: Shape; keepAxes: boolean };
  ArgMax: { axis: number };
  TopIndices: { axis: number };
  CumSum: { axis: number; reverse: boolean };
  Softmax: { axis: number };
  LogSoftmax: { axis: number };
  Reshape: object;
  Expand: object;
  Transpose: { order: Shape };
  Slice: { axis: number; start: number; end: number };
  Pad: { before: Shape; after: Shape };
  Concat: { axis: number };
  Gather: { axis: number };
  GatherElements: { axis: number };
  ScatterAdd: { axis: number };
  Conv: Window & { groups: number };
  ConvTranspose: Window & { groups: number; outputPadding: Shape };
  ConvWeightGradient: Window & { groups: number };
  MaxPool: Window;
  MaxPoolIndices: Window;
  AveragePool: Window & { countPadding: boolean };
  /** Output `output` of an operator that we can run but not differentiate. */
  Foreign: { kernel: Kernel; output: number };
}

export type Op = keyof Attributes;

export interface Node<K extends Op> extends TensorType {
  readonly op: K;
  readonly inputs: readonly Expr[];
  readonly attributes: Attributes[K];
  readonly shortcut?: Shortcut;
}

/** An immutable value in a graph, of static shape. */
export type Expr = Node<Op>;

/** A faster way to a node's value on the CPU. Gradients ignore it. */
export interface Shortcut {
  readonly expr: Expr;
  /** A value on the long way. If the graph needs it anyway, as a gradient does, the shortcut saves nothing. */
  readonly bypasses: Expr;
}

export function node<K extends Op>(
  op: K,
  inputs: readonly Expr[],
  attributes: Attributes[K],
  type: TensorType,
): Expr {
  return { op, inputs, attributes, dtype: type.dtype, shape: type.shape };
}

export const isOp = <K extends Op>(expr: Expr, op: K): expr is Node<K> => expr.op === op;

/** A value fed by name when the graph runs. Weights are inputs too, so one graph serves every block. */
export const input = (name: string, type: TensorType): Expr => node("Input", [], { name }, type);

export const constant = (value: AnyTensor): Expr => node("Constant", [], { value }, value);

export const scalar = (value: number, dtype: DType = "float32"): Expr =>
  constant(tensorOf(dtype, [], [value]));

export const vector = (values: ArrayLike<number>, dtype: DType = "float32"): Expr =>
  constant(tensorOf(dtype, [values.length], values));

export const withShortcut = (expr: Expr, shortcut: Shortcut): Expr => ({ ...expr, shortcut });

/** The outputs of an ONNX operator that the builder does not know. */
export function foreign(
  operator: Omit<Kernel, "outputCount">,
  inputs: readonly Expr[],
  types: readonly TensorType[],
): Expr[] {
  const kernel = { ...operator, outputCount: types.length };
  return types.map((type, output) => node("Foreign", inputs, { kernel, output }, type));
}

/** Resolves a negative axis. */
export function axisOf({ shape }: TensorType, axis: number): number {
  invariant(axis >= -shape.length && axis < shape.length, `[${shape.join(", ")}] has no axis ${axis}.`);
  return axis < 0 ? axis + shape.length : axis;
}

export const lengthOf = (x: TensorType, axis: number): number => x.shape[axisOf(x, axis)]!;

/** Everything that `roots` depend on, each after its inputs. Iterative: unrolled graphs are deep. */
export function dependencies(
  roots: readonly Expr[],
  inputsOf: (expr: Expr) => readonly Expr[] = (expr) => expr.inputs,
): Expr[] {
  const ordered = new Set<Expr>();
  const opened = new Set<Expr>();
  const pending = roots.toReversed();
  for (let expr = pending.at(-1); expr; expr = pending.at(-1)) {
    if (opened.has(expr)) {
      ordered.add(pending.pop()!);
    } else {
      opened.add(expr);
      pending.push(
        ...inputsOf(expr)
          .filter((source) => !opened.has(source))
          .reverse(),
      );
    }
  }
  return [...ordered];
}
