import { mapValues, range } from "../../../core/collections";
import { numbersOf } from "../../../core/tensor";
import { dtypeOf } from "../../../formats/onnx/tensors";
import * as g from "../../../graph";
import { describeNode } from "../network";
import type { Call, Importer, Importers } from "./call";

type Binary = (a: g.Expr, b: g.Expr) => g.Expr;

const UNARY: Record<string, (x: g.Expr) => g.Expr> = {
  Identity: (x) => x,
  Neg: g.neg,
  Abs: g.abs,
  Exp: g.exp,
  Log: g.log,
  Sqrt: g.sqrt,
  Tanh: g.tanh,
  Sigmoid: g.sigmoid,
  Erf: g.erf,
  Softplus: g.softplus,
  Sin: g.sin,
  Cos: g.cos,
  Sign: g.sign,
  Round: g.round,
  Floor: g.floor,
  Not: g.not,
  Ceil: (x) => g.neg(g.floor(g.neg(x))),
  Reciprocal: (x) => g.div(1, x),
  IsNaN: (x) => g.not(g.equal(x, x)),
};

/** Folded over all of a node's inputs. */
const BINARY: Record<string, Binary> = {
  Add: g.add,
  Sum: g.add,
  Sub: g.sub,
  Mul: g.mul,
  Div: g.div,
  Max: g.maximum,
  Min: g.minimum,
  Less: g.less,
  Greater: g.greater,
  Equal: g.equal,
  And: g.and,
  Or: g.or,
  LessOrEqual: (a, b) => g.or(g.less(a, b), g.equal(a, b)),
  GreaterOrEqual: (a, b) => g.or(g.greater(a, b), g.equal(a, b)),
  Pow: (x, power) =>
    g.isOp(power, "Constant") && power.shape.length === 0 && numbersOf(power.attributes.value)[0] === 2
      ? g.square(x)
      : g.pow(x, g.cast(power, x.dtype)),
};

/** Before opset 7, the second operand was aligned at `axis` and not at the end. */
function aligned(call: Call): g.Expr[] {
  const axis = call.int("axis", -1);
  if (axis < 0) return call.all;
  const { shape } = call.at(1);
  return [
    call.x,
    g.reshape(call.at(1), [...shape, ...range(call.x.shape.length - axis - shape.length).fill(1)]),
  ];
}

const reduction =
  (reduce: typeof g.sum): Importer =>
  (call) => {
    const axes = call.list("axes", 1) ?? [];
    const over = axes.length > 0 || call.int("noop_with_empty_axes", 0) ? axes : undefined;
    return reduce(call.x, over, { keepAxes: call.int("keepdims", 1) === 1 });
  };

/** Before opset 13, all axes from `axis` on were taken as one. */
const overAxis =
  (apply: typeof g.softmax): Importer =>
  (call) => {
    if (call.context.opset >= 13) return apply(call.x, call.int("axis", -1));
    const { shape } = call.x;
    return g.reshape(apply(g.reshape(call.x, [...shape.slice(0, call.int("axis", 1)), -1])), shape);
  };

export const ARITHMETIC: Importers = {
  ...mapValues(
    UNARY,
    (apply): Importer =>
      ({ x }) =>
        apply(x),
  ),
  ...mapValues(
    BINARY,
    (apply): Importer =>
      (call) =>
        aligned(call).reduce((a, b) => apply(a, b)),
  ),
  Mean: ({ all }) =>
    g.div(
      all.reduce((a, b) => g.add(a, b)),
      all.length,
    ),
  Where: (call) => g.where(call.x, call.at(1), call.at(2)),
  Cast: (call) => g.cast(call.x, dtypeOf(call.int("to", 0), `The ${describeNode(call.node)}`)),
  CastLike: (call) => g.cast(call.x, call.at(1).dtype),
  ReduceSum: reduction(g.sum),
  ReduceMean: reduction(g.mean),
  ReduceMax: reduction(g.max),
  ReduceMin: reduction((x, ...how) => g.neg(g.max(g.neg(x), ...how))),
  ReduceL1: reduction((x, ...how) => g.sum(g.abs(x), ...how)),
  ReduceL2: reduction((x, ...how) => g.sqrt(g.sum(g.square(x), ...how))),
  ReduceSumSquare: reduction((x, ...how) => g.sum(g.square(x), ...how)),
  CumSum(call) {
    const sums = g.cumSum(call.x, call.known(1)![0]!, { reverse: call.int("reverse", 0) === 1 });
    return call.int("exclusive", 0) ? g.sub(sums, call.x) : sums;
  },
  Softmax: overAxis(g.softmax),
  LogSoftmax: overAxis(g.logSoftmax),
};
