import { existsSync } from "node:fs";
import path from "node:path";
import * as vscode from "vscode";
import { formatBytes } from "../../core/humanize";
import type { DataOptions } from "../../data/dataset";
import type { DataPurpose, Settings } from "../settings";
import { browse, type Choice, pick, type Position } from "../ui/pick";
import { withoutIcons } from "../ui/plain-text";
import { DATA_EXTENSIONS, dataBeside, looksLikeData } from "./data-files";
import { FOREIGN_FOLDERS } from "./file-index";
import { displayPath, homeOf } from "./folders";
import { statOrNothing } from "./paths";

const MAX_CANDIDATES = 200;

const PLACEHOLDERS: Record<DataPurpose, string> = {
  calibration: "Choose calibration data: inputs like those that the model will see",
  evaluation: "Choose held-out data on which to score the model before and after",
};

const memoryKey = (model: string, purpose: DataPurpose) => `data.v1:${purpose}:${model}`;

/** Which data goes with which model. Sample counts and lengths come from the settings. */
export class DataChooser {
  constructor(
    private readonly memory: vscode.Memento,
    private readonly settings: Settings,
  ) {}

  /** With no questions: the last choice for this model, else the setting, else data that came with it. */
  known(model: string, purpose: DataPurpose = "calibration"): DataOptions | undefined {
    const last = this.memory.get<string>(memoryKey(model, purpose));
    const file =
      last && existsSync(last)
        ? last
        : (this.settings.defaultData(model, purpose) ?? dataBeside(model, purpose));
    return file === undefined ? undefined : this.optionsFor(file, model, purpose);
  }

  /** What is known, else the user's pick. May throw Cancelled. */
  async choose(model: string, purpose: DataPurpose = "calibration"): Promise<DataOptions> {
    return this.known(model, purpose) ?? this.pick(model, purpose);
  }

  /** Always asks, and remembers the answer. May throw Cancelled. */
  async pick(
    model: string,
    purpose: DataPurpose = "calibration",
    position: Position = { title: "SparseLens" },
  ): Promise<DataOptions> {
    const choices = this.candidates(model, purpose);
    return this.accept(
      await pick({ ...position, placeholder: PLACEHOLDERS[purpose], choices }),
      model,
      purpose,
    );
  }

  /** The same, for data that the user may do without. */
  async pickOrNone(
    model: string,
    purpose: DataPurpose,
    position: Position,
  ): Promise<DataOptions | undefined> {
    const none = { label: "$(circle-slash) None", value: false as const };
    const choices = this.candidates(model, purpose).then((files) => [...files, none]);
    const file = await pick<string | null | false>({
      ...position,
      placeholder: PLACEHOLDERS[purpose],
      choices,
    });
    return file === false ? undefined : this.accept(file, model, purpose);
  }

  private async accept(chosen: string | null, model: string, purpose: DataPurpose): Promise<DataOptions> {
    const file =
      chosen ?? (await browse({ title: PLACEHOLDERS[purpose], defaultUri: vscode.Uri.file(homeOf(model)) }));
    await this.memory.update(memoryKey(model, purpose), file);
    return this.optionsFor(file, model, purpose);
  }

  private optionsFor(file: string, model: string, purpose: DataPurpose): DataOptions {
    return { files: [file], ...this.settings.sampling(model, purpose) };
  }

  /** Null stands for browsing. */
  private async candidates(model: string, purpose: DataPurpose): Promise<Choice<string | null>[]> {
    const glob = `**/*.{${DATA_EXTENSIONS.join(",")}}`;
    const found = await vscode.workspace.findFiles(glob, FOREIGN_FOLDERS, MAX_CANDIDATES);
    const others = found.map((uri) => uri.fsPath).filter(looksLikeData);
    const files = new Set([...(this.known(model, purpose)?.files ?? []), ...others.sort()]);
    const rows = [...files].map(async (file) => {
      const stats = await statOrNothing(file);
      return {
        label: `$(file) ${withoutIcons(path.basename(file))}`,
        description: withoutIcons(`${displayPath(file)} · ${stats ? formatBytes(stats.size) : "not found"}`),
        value: file,
      };
    });
    return [
      ...(await Promise.all(rows)),
      { label: "$(folder-opened) Browse…", alwaysShow: true, value: null },
    ];
  }
}
