import * as vscode from "vscode";
import { isHubAddress } from "../hub/reference";
import type { Resources } from "../jobs/requests";
import { resolveInWorkspace } from "./workspace/folders";

export type DataPurpose = "calibration" | "evaluation";

const BYTES_PER_GB = 1e9;

/** Unset, empty and zero all leave the choice to the engine. */
function read<Value>(key: string, near?: string): Value | undefined {
  const scope = near === undefined ? undefined : vscode.Uri.file(near);
  return vscode.workspace.getConfiguration("sparselens", scope).get<Value>(key) || undefined;
}

/** The user's settings, read afresh each time. */
export class Settings {
  /** For the `resources` of any request. */
  resources(): Resources {
    const bytes = (key: string) => Math.round((read<number>(key) ?? 0) * BYTES_PER_GB) || undefined;
    const indices = read<number[]>("deviceIndex");
    const device = read<Resources["device"]>("device");
    return {
      device: device === "auto" ? undefined : device,
      threads: read("threads"),
      memoryBudget: bytes("memoryBudgetGB"),
      deviceIndex: indices?.length ? indices : undefined,
      deviceMemory: bytes("deviceMemoryGB"),
    };
  }

  async setDevice(device: string): Promise<void> {
    await vscode.workspace
      .getConfiguration("sparselens")
      .update("device", device, vscode.ConfigurationTarget.Global);
  }

  nodePath(): string | undefined {
    return read("nodePath");
  }

  defaultData(model: string, purpose: DataPurpose): string | undefined {
    const file = read<string>(`${purpose}.data`, model);
    return file && (isHubAddress(file) ? file : resolveInWorkspace(file, model));
  }

  sampling(model: string, purpose: DataPurpose): { samples?: number; seqLen?: number } {
    return { samples: read(`${purpose}.samples`, model), seqLen: read(`${purpose}.sequenceLength`, model) };
  }

  outputFolder(model: string): string {
    return resolveInWorkspace(read("outputFolder", model) ?? ".", model);
  }

  notesFolder(near: string): string {
    return resolveInWorkspace(read("notesFolder", near) ?? ".", near);
  }
}
