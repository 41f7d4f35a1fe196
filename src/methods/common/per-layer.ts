import type { AnyTensor, Tensor } from "../../core/tensor";
import { type Expr, input } from "../../graph";

interface Named {
  readonly name: string;
}

/** A tensor that a method keeps for each layer. Graphs and saved state know it as `<layer>/<key>`. */
export class PerLayer<Value extends AnyTensor = Tensor> {
  readonly byName = new Map<string, Value>();

  constructor(private readonly key: string) {}

  nameOf({ name }: Named): string {
    return `${name}/${this.key}`;
  }

  set(layer: Named, value: Value): void {
    this.byName.set(this.nameOf(layer), value);
  }

  has(layer: Named): boolean {
    return this.byName.has(this.nameOf(layer));
  }

  of(layer: Named): Value {
    return this.byName.get(this.nameOf(layer))!;
  }

  input(layer: Named): Expr {
    return input(this.nameOf(layer), this.of(layer));
  }
}

/** All their tensors by name, as an adapter lists them. */
export const together = <Value>(...parts: { byName: ReadonlyMap<string, Value> }[]): Map<string, Value> =>
  new Map(parts.flatMap(({ byName }) => [...byName]));
