import { mapValues } from "../../../core/collections";
import { type Expr, foreign, input, lengthOf, transpose } from "../../../graph";
import { emit } from "../../../graph/emit";
import { attribute, ATTRIBUTE_TYPES, type OnnxGraph, valueInfo } from "../../../runtime/onnx-schema";

type Values<Name extends string> = Record<Name, Expr>;

/**
 * Runs `body` once a token, as ONNX's Scan, which has no gradient. Sequences and outputs are
 * [batch, tokens, ...]. The body sees nothing but its arguments: pass what is fixed as state.
 */
export function loop<Carried extends string, Sequence extends string>(
  initial: Values<Carried>,
  sequences: Values<Sequence>,
  body: (state: Values<Carried>, token: Values<Sequence>) => { state: Values<Carried>; outputs?: Expr[] },
): { state: Values<Carried>; outputs: Expr[] } {
  const carried = Object.keys(initial) as Carried[];
  const scanned = Object.values<Expr>(sequences).map(swapLeading);
  const state = mapValues(initial, (value: Expr, name) => input(name, value));
  const token = mapValues(sequences, ({ dtype, shape }: Expr, name) =>
    input(name, { dtype, shape: shape.toSpliced(1, 1) }),
  );
  const { state: next, outputs = [] } = body(state as Values<Carried>, token as Values<Sequence>);
  const finals = carried.map((name) => next[name]);

  const graph = subgraph([...Object.values(state), ...Object.values(token)], [...finals, ...outputs]);
  const tokens = lengthOf(scanned[0]!, 0);
  const results = foreign(
    {
      opType: "Scan",
      attributes: [
        { name: "body", type: ATTRIBUTE_TYPES.graph, g: graph },
        attribute.int("num_scan_inputs", scanned.length),
      ],
    },
    [...Object.values<Expr>(initial), ...scanned],
    [...finals, ...outputs.map(({ dtype, shape }) => ({ dtype, shape: [tokens, ...shape] }))],
  );
  return {
    state: Object.fromEntries(carried.map((name, index) => [name, results[index]!])) as Values<Carried>,
    outputs: results.slice(carried.length).map(swapLeading),
  };
}

const swapLeading = (x: Expr): Expr =>
  transpose(
    x,
    x.shape.map((_, axis) => (axis < 2 ? 1 - axis : axis)),
  );

/** A graph that takes exactly these inputs, with names that cannot clash with the enclosing graph's. */
function subgraph(parameters: readonly Expr[], results: readonly Expr[]): OnnxGraph {
  const { graph, inputs } = emit(results, { shortcuts: false });
  const local = (name: string) => name && `body_${name}`;
  const renamed = <Named extends { name: string }>(value: Named) => ({ ...value, name: local(value.name) });
  const declared = new Map<Expr, (typeof graph.inputs)[number]>(
    inputs.map((expr, index) => [expr, graph.inputs[index]!]),
  );
  return {
    ...graph,
    nodes: graph.nodes.map((node) => ({
      ...node,
      inputs: node.inputs.map(local),
      outputs: node.outputs.map(local),
    })),
    initializers: graph.initializers.map(renamed),
    inputs: parameters.map((expr, index) => renamed(declared.get(expr) ?? valueInfo(`unused${index}`, expr))),
    outputs: graph.outputs.map(renamed),
  };
}
