import { mapValues } from "../../core/collections";
import type { Shape } from "../../core/tensor";
import type { Architecture, Layer, Modality, Stage, StateTypes } from "../model";
import { type StageTrace, traceStage } from "../trace";
import type { Network, Step } from "./family";

/** A family's stages are the same for every batch and device. */
export interface FamilyArchitecture extends Architecture {
  stages(): Promise<readonly Stage[]>;
}

/** The smallest batch that a model takes. */
const smallestInputs = (modality: Modality): StateTypes =>
  modality.kind === "text"
    ? Object.fromEntries(modality.inputs.map((name) => [name, { dtype: "int32", shape: [1, 1] }]))
    : mapValues(modality.inputs, ({ dtype, shape }) => ({ dtype, shape: [1, ...shape] }));

/** Finds a network's parameters and layers by building it for one token. */
export function traceNetwork(family: string, network: Network): FamilyArchitecture {
  const { task, modality, labels, embed, blockPath, blocks, head } = network;
  const parameters = new Map<string, Shape>();
  const layers: Layer[] = [];
  const traces = new Map<Step, StageTrace>();
  let state = smallestInputs(modality);

  function record(build: Step, block?: number): void {
    const trace = traces.get(build) ?? traceStage({ name: family, build }, state);
    traces.set(build, trace);
    state = trace.outputs;
    const prefix = block === undefined ? "" : `${blockPath}.${block}.`;
    const rectified = new Set(trace.rectifiers.map(({ layer }) => layer));
    for (const [name, { shape }] of trace.parameters) parameters.set(prefix + name, shape);
    for (const { layer } of trace.uses) {
      const [name, tensor] = [prefix + layer.name, prefix + layer.tensor];
      layers.push({ ...layer, name, tensor, block, rectified: rectified.has(layer.name) });
    }
  }
  record(embed);
  blocks.forEach(record);
  record(head);

  const stages: Stage[] = [
    { name: "embedding", build: embed },
    ...blocks.map((block, index): Stage => ({
      name: `block ${index}`,
      build: (scope, inputs) => block(scope.in(blockPath).in(index), inputs),
    })),
    { name: "head", build: head },
  ];
  return { family, task, modality, labels, parameters, layers, stages: async () => stages };
}
