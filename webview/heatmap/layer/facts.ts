import type { LayerFigures } from "../../../src/extension/panels/heatmap-messages";
import { formatExact } from "../../shared/format";
import { figuresOf } from "../readings";

type Fact = [name: string, value: string];

const LONGEST_LIST = 12;

export function factsOf(layer: LayerFigures): Fact[] {
  const { shape, target, spared } = layer;
  const facts: Fact[] = [...figuresOf(layer), ["Shape", `${shape[0]} outputs × ${shape[1]} inputs`]];
  return target === undefined ? facts : [...facts, ["Target", target ?? `left dense: ${spared}`]];
}

function describe(value: unknown): string {
  if (typeof value === "number") return formatExact(value);
  if (typeof value === "boolean") return value ? "yes" : "no";
  if (!Array.isArray(value)) return typeof value === "string" ? value : JSON.stringify(value);
  const more = value.length > LONGEST_LIST ? `, … (${value.length} in all)` : "";
  return value.slice(0, LONGEST_LIST).map(describe).join(", ") + more;
}

/** A method's own figures, whatever they are: `{ lossRange: 2 }` reads "Loss range: 2". */
export function flattenDetails(details: object, prefix = ""): Fact[] {
  return Object.entries(details).flatMap(([key, value]): Fact[] => {
    const words = prefix + key.replace(/(?<=[a-z])[A-Z]/g, (capital) => ` ${capital.toLowerCase()}`);
    if (value === null || value === undefined) return [];
    if (typeof value === "object" && !Array.isArray(value)) return flattenDetails(value, `${words}, `);
    return [[words.charAt(0).toUpperCase() + words.slice(1), describe(value)]];
  });
}
