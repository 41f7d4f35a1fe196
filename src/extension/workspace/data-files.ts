import { existsSync } from "node:fs";
import path from "node:path";
import type { DataPurpose } from "../settings";

const TEXT = ["txt", "jsonl", "json", "csv", "tsv"];

export const DATA_EXTENSIONS = [...TEXT, "npz", "parquet", ...TEXT.map((extension) => `${extension}.gz`)];

const NOT_DATA = /^(merges|vocab|requirements.*|constraints|license|notice|readme|cmakelists|robots)\.txt$/i;

/** Most JSON in a workspace belongs to a model, a tool or a run. */
const NOT_DATA_JSON =
  /(^|[/._])(config|tokenizer|vocab|tokens(_map)?|template|index|package(-lock)?|dataset_(infos?|dict)|state|sparselens-run)\.json$/i;
const HIDDEN_OR_OURS = /(^|\/)\.\w|\.sparselens-\w+\//;

/** `name` is a path from the workspace, with slashes. */
export const looksLikeData = (name: string): boolean =>
  !NOT_DATA.test(path.basename(name)) && !NOT_DATA_JSON.test(name) && !HIDDEN_OR_OURS.test(name);

const fileNamed = (folder: string, stem: string) =>
  DATA_EXTENSIONS.map((extension) => path.join(folder, `${stem}.${extension}`)).find(existsSync);

/** Data that came with a model: `calibration.*` in or beside it, and `test.*` next to that. */
export function dataBeside(model: string, purpose: DataPurpose): string | undefined {
  const calibration = fileNamed(model, "calibration") ?? fileNamed(path.dirname(model), "calibration");
  return purpose === "calibration"
    ? calibration
    : calibration && fileNamed(path.dirname(calibration), "test");
}
