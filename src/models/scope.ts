import type { Shape } from "../core/tensor";
import { sizeOf } from "../core/tensor";
import {
  add,
  type Expr,
  flattenLeading,
  input,
  lengthOf,
  matmul,
  mul,
  reshape,
  scalar,
  sum,
  unsqueeze,
} from "../graph";
import type { Layer } from "./model";

/** A layer's inputs as statistics want them. Layers that read the same values share one object. */
export interface Observation {
  /** [groups, tokens, columns], with zero rows for tokens that do not count. */
  rows(): Expr;
  /** How many tokens count. */
  readonly tokens: Expr;
}

/** One application of a layer. */
export interface LayerUse {
  readonly layer: Omit<Layer, "rectified" | "block">;
  readonly input: Expr;
  /** Before any bias. */
  readonly output: Expr;
  readonly observation: Observation;
}

export interface Rectifier {
  /** The layer that feeds it. Neuron i is that layer's row i. */
  readonly layer: string;
  /** The value whose sign matters, after any norm or residual add; zero for tokens that do not count. */
  readonly input: Expr;
  readonly neuronAxis: number;
}

/** Changes that training makes to a network without knowing its family: masks, adapters, gates. */
export interface Edits {
  parameter?(name: string, value: Expr): Expr;
  layerOutput?(use: LayerUse): Expr;
  /** `z` is the rectifier's input, and `activated` its usual output. */
  activation?(rectifier: Rectifier, z: Expr, activated: Expr): Expr;
}

/** What a stage did while it was built. */
export interface Recording {
  /** The graph input for each parameter, under the parameter's own name. */
  readonly parameters: Map<string, Expr>;
  readonly uses: LayerUse[];
  readonly rectifiers: Rectifier[];
}

export interface LinearOptions {
  bias?: boolean;
  /** Stored as inputs by outputs, like GPT-2's Conv1D. */
  transposed?: boolean;
  /** By default the last part of the name. */
  role?: string;
  /** False for heads, routers and other maps that are never pruned. */
  prunable?: boolean;
}

/**
 * What a stage is built in. A family asks it for parameters and layers by their checkpoint names, and
 * everything else (shapes, counts, statistics, gradients) derives from what it recorded.
 */
export class Scope {
  private constructor(
    readonly recording: Recording,
    private readonly edits: Edits,
    private readonly prefix: string,
    private readonly tokenMask: Expr | undefined,
    private readonly observations: Map<Expr, Observation>,
  ) {}

  static root(edits: Edits = {}): Scope {
    return new Scope({ parameters: new Map(), uses: [], rectifiers: [] }, edits, "", undefined, new Map());
  }

  /** A scope whose names start with `name.`. */
  in(name: string | number): Scope {
    return new Scope(
      this.recording,
      this.edits,
      `${this.nameOf(String(name))}.`,
      this.tokenMask,
      this.observations,
    );
  }

  /** A scope whose statistics count only tokens where `mask` (float32, one entry a token) is 1. */
  counting(mask: Expr): Scope {
    const flat = reshape(mask, [-1, 1]);
    return new Scope(
      this.recording,
      this.edits,
      this.prefix,
      this.tokenMask ? mul(this.tokenMask, flat) : flat,
      new Map(),
    );
  }

  nameOf(name: string): string {
    return this.prefix + name;
  }

  parameter(name: string, shape: Shape): Expr {
    const full = this.nameOf(name);
    const value = this.recording.parameters.get(full) ?? input(full, { dtype: "float32", shape });
    this.recording.parameters.set(full, value);
    return this.edits.parameter?.(full, value) ?? value;
  }

  /** x Wᵀ + b over the last axis, from the parameters `name.weight` and `name.bias`. */
  linear(name: string, x: Expr, rows: number, options: LinearOptions = {}): Expr {
    const { bias = false, transposed = false, role = name.split(".").at(-1)!, prunable = true } = options;
    const columns = lengthOf(x, -1);
    const weight = this.parameter(`${name}.weight`, transposed ? [columns, rows] : [rows, columns]);
    const flat = flattenLeading(x);
    let output = matmul(flat, weight, { transposeB: !transposed });
    if (prunable) {
      const full = this.nameOf(name);
      const layer = { name: full, tensor: `${full}.weight`, role, rows, columns, groups: 1, transposed };
      output = this.use({ layer, input: flat, output, observation: this.observe(x) });
    }
    if (bias) output = add(output, this.parameter(`${name}.bias`, [rows]));
    return reshape(output, x.shape.with(-1, rows));
  }

  /** Records a layer that the caller applied itself, and returns the output to go on with. */
  use(use: LayerUse): Expr {
    this.recording.uses.push(use);
    return this.edits.layerOutput?.(use) ?? use.output;
  }

  /** The observation of a layer that reads the last axis of `x`. */
  observe(x: Expr): Observation {
    const observation = this.observations.get(x) ?? {
      rows: () => unsqueeze(flattenLeading(this.masked(x)), 0),
      tokens: this.tokenMask ? sum(this.tokenMask) : scalar(sizeOf(x.shape.slice(0, -1))),
    };
    this.observations.set(x, observation);
    return observation;
  }

  /** `activate(z)`, recorded as the rectifier that the layer `name` feeds. */
  rectify(name: string, z: Expr, activate: (z: Expr) => Expr, neuronAxis = z.shape.length - 1): Expr {
    const rectifier = { layer: this.nameOf(name), input: this.masked(z), neuronAxis };
    this.recording.rectifiers.push(rectifier);
    const activated = activate(z);
    return this.edits.activation?.(rectifier, z, activated) ?? activated;
  }

  private masked(x: Expr): Expr {
    return this.tokenMask ? mul(x, reshape(this.tokenMask, x.shape.with(-1, 1))) : x;
  }
}
