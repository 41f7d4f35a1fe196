import * as vscode from "vscode";
import { LiveReports } from "../documents/live-reports";
import type { Services } from "../services";
import type { ModelArgument } from "../workspace/models";
import { type LayerTarget, setLayerTarget, startRecipe } from "./edit";
import { chooseRecipe, draftOf, RECIPES } from "./files";
import { registerLanguage } from "./language";
import { PreviewPanel } from "./preview-panel";
import { runRecipe } from "./run";

/** Everything for `*.sparselens.yaml` files. The worker does the reading. */
export function registerRecipeFeatures(services: Services): void {
  const { commands, engine, models } = services;
  const reports = new LiveReports(services, {
    selector: RECIPES,
    examine: (document) => engine.ask("previewRecipe", draftOf(document)),
  });
  registerLanguage(services, reports);

  const preview = new PreviewPanel(services, reports);
  commands.register("sparselens.previewRecipe", async (recipe?: unknown, run?: unknown) =>
    preview.show(await chooseRecipe(recipe), typeof run === "number" ? run : undefined),
  );
  commands.register("sparselens.runRecipe", async (recipe?: unknown) =>
    runRecipe(services, await chooseRecipe(recipe)),
  );
  commands.register("sparselens.newRecipe", async (model?: ModelArgument) => {
    const document = await startRecipe(services, await models.choose(model));
    await vscode.window.showTextDocument(document, { preview: false });
  });
  // One at a time, so that two quick clicks do not each start a recipe.
  let editing: Promise<unknown> = Promise.resolve();
  commands.register("sparselens.setLayerTarget", (change: LayerTarget) => {
    const edited = editing.then(() => setLayerTarget(services, change));
    editing = edited.catch(() => {});
    return edited;
  });
}
