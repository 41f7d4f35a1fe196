import { total } from "../core/collections";

import { sizeOf } from "../core/tensor";
import type { Checkpoint } from "../models/checkpoint/checkpoint";
import { findConfig, openCheckpoint } from "../models/checkpoint/open";
import { ConfigError } from "../models/families/config";
import { describeConfig } from "../models/families/describe";
import { architectureOf } from "../models/families/registry";
import type { Architecture, Model } from "../models/model";
import { isOnnxPath, openModel } from "../models/open";
import { formatNamedBy } from "../models/suffixes";
import { pretrainedModel } from "../models/pretrained";
import type { JobReporter } from "./context";
import type { Inspection } from "./reports";
import type { InspectRequest } from "./requests";
import { bytesOnDisk, countSparsity, parameterCount, summarize, weightsIn, zerosIn } from "./summaries";

/** Needs no ONNX Runtime, and no more than a config. */
export async function inspect(request: InspectRequest, reporter: JobReporter): Promise<Inspection> {
  const withWeights = async (model: Model, facts: Inspection["facts"]): Promise<Inspection> => {
    const known = {
      model: model.path,
      format: model.format,
      ...outline(model),
      bytes: await bytesOnDisk(model),
      facts,
    };
    if (request.countZeros === false || model.layers.length === 0) return known;
    const layers = await countSparsity(model, reporter);
    return { ...known, sparsity: zerosIn(layers) / weightsIn(layers), layers };
  };
  if (isOnnxPath(request.model)) return withWeights(await openModel(request.model), {});

  const found = formatNamedBy(request.model) === "hf" ? await findConfig(request.model) : undefined;
  const checkpoint = found?.hasWeights === false ? undefined : await openCheckpoint(request.model);
  const config = checkpoint?.config ?? found!.config;
  const { family, facts } = describeConfig(config);
  const known = { model: checkpoint?.path ?? found!.folder, format: checkpoint?.format ?? "hf", facts };
  try {
    return checkpoint
      ? await withWeights(pretrainedModel(checkpoint), facts)
      : { ...known, ...outline(architectureOf(config)) };
  } catch (error) {
    if (!isUnknownFamily(error) || (Object.keys(facts).length === 0 && family === "unknown")) throw error;
    const unsupported = { problem: error.problem, fix: error.fix };
    return {
      ...known,
      family,
      unsupported,
      ...(await sizesOf(checkpoint)),
      prunableParameters: 0,
      layers: [],
    };
  }
}

const isUnknownFamily = (error: unknown): error is ConfigError =>
  error instanceof ConfigError && error.field.endsWith("model_type");

function outline(architecture: Architecture) {
  const layers = architecture.layers.map(summarize);
  const { family, task } = architecture;
  return {
    family,
    task,
    parameters: parameterCount(architecture),
    prunableParameters: weightsIn(layers),
    layers,
  };
}

async function sizesOf(
  checkpoint: Checkpoint | undefined,
): Promise<Pick<Inspection, "parameters" | "bytes">> {
  if (!checkpoint) return { parameters: null };
  return {
    parameters: total([...checkpoint.tensors.values()].map(sizeOf)),
    bytes: await bytesOnDisk(checkpoint),
  };
}
