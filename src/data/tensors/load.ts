import { invariant } from "../../core/errors";
import type { Reporter } from "../../core/reporter";
import type { Model } from "../../models/model";
import type { DataOptions, Dataset } from "../dataset";
import { openAlbum } from "./albums";
import { loadArrays } from "./arrays";
import { imageDataset } from "./images";
import { preprocessingOf } from "./preprocessing";

export const isArrayFile = (file: string): boolean => /\.np[yz]$/i.test(file);

/** Every sample in a file of arrays or images, or in a folder of images. A text model takes arrays only. */
export async function loadTensorData(
  model: Model,
  file: string,
  options: DataOptions,
  reporter: Reporter,
): Promise<Dataset> {
  const { modality } = model;
  if (isArrayFile(file)) {
    if (options.scale !== undefined || options.mean || options.std)
      reporter.warn(`The scale, mean and std are for images. The arrays in ${file} are used as they are.`);
    return loadArrays(modality, file);
  }
  invariant(modality.kind === "tensors", "A text model cannot read images.");
  const album = await openAlbum(file, model.labels);
  return imageDataset(album, modality.inputs, await preprocessingOf(model, options, reporter));
}
