import { mapValues } from "../core/collections";
import { rowsOf, type Tensor } from "../core/tensor";
import { input } from "../graph";
import type { Stage, State, StateTypes, WeightSource } from "./model";
import { type Edits, type Recording, Scope } from "./scope";

/** A stage as a graph of its own. Feed it its state and its parameters, each by name. */
export interface StageTrace extends Recording {
  readonly name: string;
  readonly inputs: State;
  readonly outputs: State;
}

export function traceStage(stage: Stage, types: StateTypes, edits?: Edits): StageTrace {
  const scope = Scope.root(edits);
  const inputs = mapValues(types, (type, name) => input(name, type));
  const outputs = stage.build(scope, inputs);
  return { name: stage.name, inputs, outputs, ...scope.recording };
}

/** Each stage on its own, fed by the one before. */
export function traceStages(stages: readonly Stage[], inputs: StateTypes, edits?: Edits): StageTrace[] {
  const traces: StageTrace[] = [];
  for (const stage of stages) traces.push(traceStage(stage, traces.at(-1)?.outputs ?? inputs, edits));
  return traces;
}

/** Several stages as one. */
export const joinStages = (stages: readonly Stage[]): Stage => ({
  name: stages.map(({ name }) => name).join(" + "),
  build: (scope, inputs) => stages.reduce((state, stage) => stage.build(scope, state), inputs),
});

export async function readParameters(
  weights: WeightSource,
  names: Iterable<string>,
): Promise<Record<string, Tensor>> {
  const values: Record<string, Tensor> = {};
  for (const name of names) values[name] = await weights.read(name);
  return values;
}

export const readRows = async (
  weights: WeightSource,
  name: string,
  start: number,
  end: number,
): Promise<Tensor> => weights.readRows?.(name, start, end) ?? rowsOf(await weights.read(name), start, end);
