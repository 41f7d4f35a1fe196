import type { Model, WeightChanges } from "./model";

/** The model with some tensors replaced. Nothing is copied, and later additions to `changes` show through. */
export function withChanges(model: Model, changes: WeightChanges): Model {
  const { path, format, files, outputFormats, family, task, modality, parameters, layers, labels } = model;
  return {
    path,
    format,
    files,
    outputFormats,
    family,
    task,
    modality,
    parameters,
    layers,
    labels,
    weights: { read: (name) => (changes.has(name) ? changes : model.weights).read(name) },
    stages: (inputs, runtime) => model.stages(inputs, runtime),
    resized: model.resized && ((sizes) => withChanges(model.resized!(sizes), changes)),
    tokenizer: () => model.tokenizer(),
    savedPrecision: (tensor, options) => model.savedPrecision(tensor, options),
    savedBytes: (changed, options) => model.savedBytes(changed, options),
    save: ({ changes: later, ...options }) =>
      model.save({
        ...options,
        changes: {
          has: (name) => later?.has(name) || changes.has(name),
          read: (name) => (later?.has(name) ? later : changes).read(name),
        },
      }),
  };
}
