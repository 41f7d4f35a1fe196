import { existsSync } from "node:fs";
import path from "node:path";
import type { DataPurpose } from "../settings";

export const DATA_EXTENSIONS = ["txt", "jsonl", "npz", "csv", "tsv", "parquet"];

const NOT_DATA = /^(merges|vocab|requirements.*|constraints|license|notice|readme|cmakelists|robots)\.txt$/i;

export const looksLikeData = (file: string): boolean => !NOT_DATA.test(path.basename(file));

const fileNamed = (folder: string, stem: string) =>
  DATA_EXTENSIONS.map((extension) => path.join(folder, `${stem}.${extension}`)).find(existsSync);

/** Data that came with a model: `calibration.*` in or beside it, and `test.*` next to that. */
export function dataBeside(model: string, purpose: DataPurpose): string | undefined {
  const calibration = fileNamed(model, "calibration") ?? fileNamed(path.dirname(model), "calibration");
  return purpose === "calibration"
    ? calibration
    : calibration && fileNamed(path.dirname(calibration), "test");
}
