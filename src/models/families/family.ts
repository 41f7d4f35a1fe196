import { range } from "../../core/collections";
import type { Modality, State, Task } from "../model";
import type { Scope } from "../scope";
import type { Config } from "./config";
import type { Names } from "./names";

export type Step = (scope: Scope, state: State) => State;

/** What a family makes of a config. Parameters and layers are found by tracing it. */
export interface Network {
  readonly task: Task;
  readonly modality: Modality;
  readonly labels?: readonly string[];
  readonly embed: Step;
  /** Block i is built in the scope `${blockPath}.${i}`. */
  readonly blockPath: string;
  /** Blocks that are one function are traced once. */
  readonly blocks: readonly Step[];
  readonly head: Step;
}

export type Family = (config: Config, names: Names) => Network;

/** `count` blocks, each built for its variant: plain data that says how it differs from the others. */
export function blocksOf<Variant>(
  count: number,
  variantOf: (index: number) => Variant,
  build: (variant: Variant) => Step,
): Step[] {
  const built = new Map<string, Step>();
  return range(count).map((index) => {
    const variant = variantOf(index);
    const key = JSON.stringify(variant);
    if (!built.has(key)) built.set(key, build(variant));
    return built.get(key)!;
  });
}

export const repeated = (count: number, block: Step): Step[] => range(count).map(() => block);
