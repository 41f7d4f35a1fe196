import { mkdtempSync } from "node:fs";
import path from "node:path";
import { copyOf } from "../../../src/core/tensor";
import { resolveOptions } from "../../../src/methods/options";
import { parseTarget } from "../../../src/methods/target";
import { withChanges } from "../../../src/models/changes";
import { matrixOf } from "../../../src/models/matrix";

/** Runs whole-model methods with their output in memory. Scratch folders are made in `folder`. */
export const runner =
  (runtime, folder) =>
  async (
    method,
    { model, data, target = 0, layers = model.layers, scratch, progress = () => {} },
    options = {},
  ) => {
    const [written, factors, curves, warnings] = [new Map(), new Map(), [], []];
    scratch ??= mkdtempSync(path.join(folder, "run-"));
    const solution = await method.prune(
      {
        model,
        data,
        dataByFile: [data],
        targets: new Map(layers.map((layer) => [layer, parseTarget(target)])),
        runtime,
        seed: 0,
        scratch,
        spill: { folder: path.join(scratch, "spill"), budget: Infinity },
        reporter: {
          progress,
          curve: (point) => curves.push(point),
          warn: (message) => warnings.push(message),
        },
        write: async (name, value) => void written.set(name, copyOf(value)),
        writeFactors: async (layer, kept) => void factors.set(layer, kept),
      },
      resolveOptions(method, options),
    );
    const changes = { has: (name) => written.has(name), read: async (name) => copyOf(written.get(name)) };
    const matrix = (layer) => matrixOf(layer, written.get(layer.tensor));
    return { ...solution, model: withChanges(model, changes), written, matrix, factors, curves, warnings };
  };

/** The most entries that are not zero in any run of `length`. */
export function mostKept({ data }, length) {
  let most = 0;
  for (let start = 0; start < data.length; start += length)
    most = Math.max(most, data.subarray(start, start + length).filter((value) => value !== 0).length);
  return most;
}
