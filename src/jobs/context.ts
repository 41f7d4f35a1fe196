import type { Reporter } from "../core/reporter";
import type { LayerReport } from "./reports";

/** What a job tells whoever is waiting for it. */
export interface JobReporter extends Reporter {
  /** Layers whose figures are new or refined, each in full. The first call lists every layer. */
  layers(layers: readonly LayerReport[]): void;
  /** Something worth knowing that is no fault, such as the device chosen. */
  info(message: string): void;
  /** A path that is to be removed if the job is killed. */
  temporary(path: string): void;
}
