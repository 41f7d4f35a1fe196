import { groupBy } from "../../../src/core/collections";
import type { LayerFigures } from "../../../src/extension/panels/heatmap-messages";

/** Blocks by projection. Layers outside any block, which in a CNN is all of them, make a list. */
export interface Layout {
  columns: string[];
  blocks: { block: number; layers: (LayerFigures | undefined)[] }[];
  list: LayerFigures[];
}

/** A block's layers by column. A role that repeats, as in a mixture of experts, is numbered. */
function byColumn(layers: readonly LayerFigures[]): Map<string, LayerFigures> {
  const seen = new Map<string, number>();
  return new Map(
    layers.map((layer) => {
      const count = (seen.get(layer.role) ?? 0) + 1;
      seen.set(layer.role, count);
      return [count > 1 ? `${layer.role} ${count}` : layer.role, layer];
    }),
  );
}

export function layoutOf(layers: readonly LayerFigures[]): Layout {
  const groups = groupBy(layers, ({ block }) => block);
  const blocks = [...groups].flatMap(([block, own]) =>
    block === undefined ? [] : [{ block, own: byColumn(own) }],
  );
  const columns = [...new Set(blocks.flatMap(({ own }) => [...own.keys()]))];
  return {
    columns,
    blocks: blocks.map(({ block, own }) => ({ block, layers: columns.map((column) => own.get(column)) })),
    list: groups.get(undefined) ?? [],
  };
}

/** `q_proj` says no more than `q`, and narrow columns have no room for it. */
export const shortRole = (role: string): string => role.replace(/_proj\b/, "");
