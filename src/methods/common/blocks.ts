import { groupBy, total } from "../../core/collections";
import { weightCount } from "../../models/matrix";
import type { Layer } from "../../models/model";

/** The most weights that train at once, block by block. A layer outside any block trains alone. */
export function largestBlockSize(layers: readonly Layer[]): number {
  const blocks = groupBy(layers, ({ block, name }) => block ?? name);
  return Math.max(...[...blocks.values()].map((own) => total(own.map(weightCount))));
}
