import type * as vscode from "vscode";
import { registerConfigFeatures } from "./config/register";
import { registerCudaSetUp } from "./cuda/register";
import { registerDoctor } from "./engine/doctor";
import { registerJobStatus } from "./engine/status";
import { registerGettingStarted } from "./getting-started";
import { registerNotes } from "./notes/register";
import { registerPanels } from "./panels/register";
import { registerPruning } from "./prune/register";
import { registerRecipeFeatures } from "./recipes/register";
import { registerRunActions } from "./runs/register";
import { createServices } from "./services";
import { registerSideBar } from "./side-bar/register";
import { registerModelMenus } from "./workspace/menus";

const FEATURES = [
  registerJobStatus,
  registerDoctor,
  registerCudaSetUp,
  registerModelMenus,
  registerConfigFeatures,
  registerRecipeFeatures,
  registerPanels,
  registerPruning,
  registerRunActions,
  registerNotes,
  registerSideBar,
  registerGettingStarted,
];

export function activate(context: vscode.ExtensionContext): void {
  const services = createServices(context);
  for (const register of FEATURES) register(services);
}
