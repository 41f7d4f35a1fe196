import { openCheckpoint } from "./checkpoint/open";
import type { Model } from "./model";
import { openOnnxModel } from "./onnx/model";
import { pretrainedModel } from "./pretrained";
import { formatNamedBy } from "./suffixes";

export const isOnnxPath = (path: string): boolean => formatNamedBy(path) === "onnx";

/** Opens a Hugging Face folder (or its config.json), or a GGUF, ONNX or packed file. Weights are read on demand. */
export async function openModel(path: string): Promise<Model> {
  return isOnnxPath(path) ? openOnnxModel(path) : pretrainedModel(await openCheckpoint(path));
}
