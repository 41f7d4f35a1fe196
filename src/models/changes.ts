import type { Model, WeightChanges } from "./model";

/** The model with some tensors replaced. Nothing is copied, and later additions to `changes` show through. */
export function withChanges(model: Model, changes: WeightChanges): Model {
  return {
    ...model,
    weights: { read: (name) => (changes.has(name) ? changes : model.weights).read(name) },
    resized: model.resized && ((sizes) => withChanges(model.resized!(sizes), changes)),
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
