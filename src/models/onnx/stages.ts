import { mapValues } from "../../core/collections";
import { sizeOf } from "../../core/tensor";
import { axisOf, cast, expand, type Expr, lengthOf, reshape, scalar, transpose } from "../../graph";
import type { OnnxNode } from "../../runtime/onnx-schema";
import type { Stage, State } from "../model";
import type { Scope } from "../scope";
import type { Anatomy } from "./anatomy";
import { inStoredOrder, observePatches } from "./observations";
import { importNode } from "./operators";
import { Call, type Multiplication } from "./operators/call";
import { foreignOutputs } from "./operators/foreign";
import type { Product } from "./products";
import type { RectifierSite } from "./rectifiers";
import type { Resolution } from "./resolve";

const MASK = "attention_mask";

/** One stage a segment. States name their values as the graph does. */
export function stagesOf(anatomy: Anatomy, resolution: Resolution): Stage[] {
  const { signature, segments } = anatomy;
  const padded = signature.text && signature.inputs.has(MASK);
  return segments.map(({ name, nodes, live }, index) => ({
    name,
    build(scope, given) {
      const state = index === 0 ? graphInputs(anatomy, given) : given;
      const builder = new Builder(anatomy, resolution, scope, state, padded ? state[MASK] : undefined);
      for (const node of nodes) builder.run(node);
      if (index + 1 < segments.length) {
        return Object.fromEntries(
          [...live, ...(padded ? [MASK] : [])].map((value) => [value, builder.valueOf(value)]),
        );
      }
      const outputs = mapValues(signature.outputs, (value) => builder.valueOf(value));
      return signature.task === "classification"
        ? mapValues(outputs, (logits) => reshape(logits, [lengthOf(logits, 0), -1]))
        : outputs;
    },
  }));
}

/** The batch in the graph's own types. Text without a mask has no padding, and without type ids is one segment. */
function graphInputs({ signature }: Anatomy, given: State): State {
  return mapValues(Object.fromEntries(signature.inputs), ({ dtype }, name) =>
    given[name]
      ? cast(given[name], dtype)
      : expand(scalar(Number(name === MASK), dtype), given.input_ids!.shape),
  );
}

/** Imports nodes into one scope. What depends on parameters alone is imported on demand. */
class Builder {
  private readonly values: Map<string, Expr>;
  private readonly counting: Scope;

  constructor(
    private readonly anatomy: Anatomy,
    private readonly resolution: Resolution,
    private readonly scope: Scope,
    state: State,
    private readonly mask: Expr | undefined,
  ) {
    this.values = new Map(Object.entries(state));
    this.counting = mask ? scope.counting(cast(mask, "float32")) : scope;
  }

  valueOf(name: string): Expr {
    const known = this.values.get(name) ?? this.resolution.fixed.get(name);
    if (known) return known;
    const shape = this.anatomy.parameters.get(name);
    if (shape) this.values.set(name, this.scope.parameter(name, shape));
    else this.run(this.anatomy.network.producerOf(name)!);
    return this.values.get(name)!;
  }

  run(node: OnnxNode): void {
    const product = this.anatomy.products.find((candidate) => candidate.node === node);
    const call = new Call(
      node,
      node.inputs.map((name) => (name ? this.valueOf(name) : undefined)),
      {
        ...this.resolution.context,
        onProduct: product && ((multiplication) => this.use(product, multiplication)),
      },
    );
    const outputs = importNode(call) ?? foreignOutputs(call, this.resolution.foreign.get(node)!);
    const site = this.anatomy.rectifiers.find(({ nodes }) => nodes.at(-1) === node);
    if (site) outputs[0] = this.rectify(site, outputs[0]!);
    outputs.forEach((output, index) => this.values.set(node.outputs[index] ?? "", output));
  }

  /** The scope that skips padding, if `x` has one vector a token. */
  private scopeFor(x: Expr): Scope {
    return this.mask && sizeOf(x.shape.slice(0, -1)) === sizeOf(this.mask.shape) ? this.counting : this.scope;
  }

  private use(product: Product, multiplication: Multiplication): Expr {
    const { operands, output, window } = multiplication;
    const input = product.weightSide === 1 ? operands[0] : transpose(operands[1]);
    const seen = window ? observePatches(product, multiplication) : this.scopeFor(input).observe(input);
    const layer = this.anatomy.layers.find(({ name }) => name === product.tensor)!;
    return this.scope.use({ layer, input, output, observation: inStoredOrder(seen, product) });
  }

  private rectify({ product, input }: RectifierSite, activated: Expr): Expr {
    const z = this.valueOf(input);
    const { tensor, rows, neuronAxis } = product;
    if (neuronAxis !== -1) return this.scope.rectify(tensor, z, () => activated, axisOf(z, neuronAxis));
    // A Reshape may have regrouped the neurons, but not reordered them.
    const byNeuron = (x: Expr) => (lengthOf(x, -1) === rows ? x : reshape(x, [-1, rows]));
    return reshape(
      this.scopeFor(byNeuron(z)).rectify(tensor, byNeuron(z), () => byNeuron(activated)),
      activated.shape,
    );
  }
}
