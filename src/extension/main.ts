import type * as vscode from "vscode";
import { registerDoctor } from "./engine/doctor";
import { registerJobStatus } from "./engine/status";
import { registerGettingStarted } from "./getting-started";
import { registerNotes } from "./notes/register";
import { registerPanels } from "./panels/register";
import { registerPruning } from "./prune/register";
import { registerRunActions } from "./runs/register";
import { createServices } from "./services";
import { registerSideBar } from "./side-bar/register";
import { registerModelMenus } from "./workspace/menus";

const FEATURES = [
  registerJobStatus,
  registerDoctor,
  registerModelMenus,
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
