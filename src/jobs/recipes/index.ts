import { completeRecipe } from "./complete";
import { describeInRecipe } from "./describe";
import { previewRecipe } from "./preview";
import { runRecipe } from "./run";
import { recipesOfModel, setLayerTarget } from "./set-target";

export const RECIPE_JOBS = {
  run: runRecipe,
  previewRecipe,
  completeRecipe,
  describeInRecipe,
  recipesOfModel,
  setLayerTarget,
};
