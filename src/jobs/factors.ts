import { existsSync } from "node:fs";
import type { Explanation } from "../core/errors";
import { tensor } from "../core/tensor";
import { readExtent } from "../formats/bytes";
import { decodeFloats } from "../formats/precision";
import { readSafetensors } from "../formats/safetensors";
import type { Factors, Method } from "../methods/method";
import type { Layer, Model } from "../models/model";
import { companionOf, FACTORS_NAME, readRunRecord, recordPathOf } from "./run-record";

const factorsPathOf = ({ path, format }: Model) => companionOf(path, format, FACTORS_NAME);

/** The tensors that the run which wrote this model kept beside it, by layer. */
export async function openFactors(model: Model): Promise<(layer: Layer) => Factors> {
  const { entries } = await readSafetensors(factorsPathOf(model));
  const byName = new Map(entries.map((entry) => [entry.name, entry]));
  return (layer) => ({
    has: (key) => byName.has(`${layer.name}.${key}`),
    async read(key) {
      const { shape, extent } = byName.get(`${layer.name}.${key}`)!;
      return tensor(shape, decodeFloats("float32", await readExtent(extent)));
    },
  });
}

/** Why a method that goes on from another's factors cannot start from this model, if so. */
export async function missingFactors(
  model: Model,
  { id, follows }: Pick<Method, "id" | "follows">,
): Promise<Explanation | undefined> {
  if (!follows) return undefined;
  const recordPath = recordPathOf(model.path, model.format);
  const record =
    existsSync(recordPath) && existsSync(factorsPathOf(model)) ? await readRunRecord(recordPath) : undefined;
  if (record?.steps.at(-1)?.method === follows) return undefined;
  return {
    problem: `${id} starts from the output of a ${follows} run that kept its factors, and ${model.path} is not one.`,
    fix: `Run ${follows} with two or more calibration files, and use its output as the model.`,
  };
}
