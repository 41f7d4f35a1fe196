import { isDeepStrictEqual } from "node:util";
import { groupBy } from "../../core/collections";
import { formatBytes, formatCount, formatShare } from "../../core/humanize";
import { FLOAT_BYTES } from "../../formats/precision";
import { describeUnits } from "../../methods/removal";
import { type Config, isConfig } from "../../models/families/config";
import type { Model } from "../../models/model";
import type { Cut, UnitKind } from "../../models/structure";
import type { Destination } from "../destination";
import type { ConfigChange, KeptUnits, RunRecord, Structure } from "../reports";
import { parameterCount } from "../summaries";
import { precisionIn } from "./step";

/** There are thousands of these, so the record gives only their number. */
const NUMEROUS: readonly UnitKind[] = ["neurons", "channels", "residual"];

/** `chosen` is false for a prediction, which knows only how many stay. */
export const keptUnits = (cut: Cut, chosen: boolean): KeptUnits[] =>
  [...cut].map(([{ name, kind, block, count }, kept]) => ({
    name,
    kind,
    block,
    before: count,
    after: kept.length,
    kept: chosen && !NUMEROUS.includes(kind) ? [...kept] : undefined,
  }));

export function structureOf(input: Model, output: Model, destination: Destination): Structure {
  const padding = output.paddingIn?.(destination.format) ?? 0;
  const precision = precisionIn(output, destination, output.layers[0]!.tensor);
  const bytesEach = destination.precision === "q8_0" ? Q8_BYTES : FLOAT_BYTES[precision];
  return {
    parameters: parameterCount(output),
    padding: { parameters: padding, bytes: Math.round(padding * bytesEach) },
    config: configChanges(input.config ?? {}, output.config ?? {}),
  };
}

/** A block of 32 one-byte values has a two-byte scale. */
const Q8_BYTES = 34 / 32;

const configChanges = (old: Config, changed: Config, within = ""): ConfigChange[] =>
  Object.entries(changed).flatMap(([key, after]) => {
    const before = old[key];
    if (isConfig(before) && isConfig(after)) return configChanges(before, after, `${within}${key}.`);
    return isDeepStrictEqual(before, after) ? [] : [{ field: within + key, before: before ?? null, after }];
  });

export const paddingWarning = ({ padding }: Structure): string | undefined =>
  padding.parameters > 0
    ? `The config cannot state the kept widths, so ${formatCount(padding.parameters)} zeros (${formatBytes(padding.bytes)}) pad them, and take as much time as weights. ONNX output needs no padding; uniform widths need little or none.`
    : undefined;

/** What to expect of a run, said before it starts. */
export function forecast({ steps, structure, sparsity, input, output }: RunRecord): string {
  const sizes = `expect ${formatBytes(output.bytes)}, from ${formatBytes(input.bytes)}`;
  if (!structure) {
    if (output.format === "packed") return `A packed archive is smaller on disk, and no faster: ${sizes}.`;
    const compact =
      output.format === "onnx" && input.format !== "onnx"
        ? " Layers that a method quantises or factors take less."
        : "";
    return `Zeros alone make a model neither smaller nor faster: ${sizes}.${compact}`;
  }
  const shrunk = steps.flatMap(({ units = [] }) => units).filter(({ before, after }) => after < before);
  const kept = [
    ...groupBy(shrunk, ({ kind, before, after }) => `${after} of ${before} ${describeUnits([kind])}`).keys(),
  ];
  const listed = kept.length > MOST_LISTED ? [...kept.slice(0, MOST_LISTED), "and so on"] : kept;
  const unequal = steps.some(({ options }) => options.widths === "global") && output.format !== "onnx";
  return [
    `The nearest legal size keeps ${listed.join(", ") || "every unit"}.`,
    `That removes ${formatShare(sparsity)} of the layers' weights, and leaves ${formatCount(structure.parameters)} parameters: ${sizes}.`,
    ...(unequal
      ? ["Under global widths these are averages, and padding to the widest block adds to the size."]
      : []),
  ].join(" ");
}

const MOST_LISTED = 4;
