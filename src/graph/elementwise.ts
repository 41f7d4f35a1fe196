import { range } from "../core/collections";
import { invariant } from "../core/errors";
import type { DType, Shape } from "../core/tensor";
import { type ArithmeticOp, type Expr, node, type PredicateOp, scalar, type UnaryOp } from "./expr";

/** A number takes the type of the expression beside it. */
export type Operand = Expr | number;

/** NumPy's broadcasting. */
export function broadcastShapes(...shapes: Shape[]): Shape {
  const rank = Math.max(...shapes.map((shape) => shape.length));
  return range(rank).map((axis) => {
    const lengths = new Set(shapes.map((shape) => shape[axis - rank + shape.length] ?? 1));
    lengths.delete(1);
    invariant(
      lengths.size <= 1,
      `Cannot broadcast ${shapes.map((shape) => `[${shape.join(", ")}]`).join(" with ")}.`,
    );
    return [...lengths][0] ?? 1;
  });
}

function pair(a: Operand, b: Operand): [Expr, Expr] {
  const dtype = typeof a !== "number" ? a.dtype : typeof b !== "number" ? b.dtype : "float32";
  const lift = (operand: Operand) => (typeof operand === "number" ? scalar(operand, dtype) : operand);
  const [left, right] = [lift(a), lift(b)];
  invariant(left.dtype === right.dtype, `Cannot combine ${left.dtype} with ${right.dtype}.`);
  return [left, right];
}

const unary = (op: UnaryOp) => (x: Expr) => node(op, [x], {}, x);

const binary = (op: ArithmeticOp | PredicateOp, result?: DType) => (a: Operand, b: Operand) => {
  const [left, right] = pair(a, b);
  return node(
    op,
    [left, right],
    {},
    { dtype: result ?? left.dtype, shape: broadcastShapes(left.shape, right.shape) },
  );
};

export const neg = unary("Neg");
export const abs = unary("Abs");
export const exp = unary("Exp");
export const log = unary("Log");
export const sqrt = unary("Sqrt");
export const tanh = unary("Tanh");
export const sigmoid = unary("Sigmoid");
export const relu = unary("Relu");
export const erf = unary("Erf");
export const softplus = unary("Softplus");
export const sin = unary("Sin");
export const cos = unary("Cos");
export const sign = unary("Sign");
export const round = unary("Round");
export const floor = unary("Floor");
export const not = unary("Not");

export const add = binary("Add");
export const sub = binary("Sub");
export const mul = binary("Mul");
export const div = binary("Div");
export const pow = binary("Pow");
export const maximum = binary("Max");
export const minimum = binary("Min");

export const less = binary("Less", "bool");
export const greater = binary("Greater", "bool");
export const equal = binary("Equal", "bool");
export const and = binary("And", "bool");
export const or = binary("Or", "bool");

export const square = (x: Expr): Expr => mul(x, x);

export function where(condition: Expr, whenTrue: Operand, whenFalse: Operand): Expr {
  const [a, b] = pair(whenTrue, whenFalse);
  const shape = broadcastShapes(condition.shape, a.shape, b.shape);
  return node("Where", [condition, a, b], {}, { dtype: a.dtype, shape });
}

export const cast = (x: Expr, dtype: DType): Expr =>
  x.dtype === dtype ? x : node("Cast", [x], {}, { dtype, shape: x.shape });

/** The same value, which gradients treat as a constant. */
export const stopGradient = (x: Expr): Expr => node("StopGradient", [x], {}, x);
