import { groupBy } from "../../core/collections";
import type { Layer } from "../model";
import type { Product } from "./products";
import type { RectifierSite } from "./rectifiers";

const IN_BLOCK = /^(.*?(?:^|\.)(?:layers?|h|blocks?)\.\d+)\.(.+)\.(?:weight|MatMul|Gemm|Conv)(?:_\d+)?$/;

/** Exporters name a node after its module, as in `/model/layers.0/mlp/up_proj/MatMul`, and often lose the tensor's name. */
function placeOf({ node, tensor }: Product): { block: string; module: string } | undefined {
  const match = IN_BLOCK.exec(tensor) ?? IN_BLOCK.exec(node.name?.replaceAll("/", ".") ?? "");
  return match ? { block: match[1]!.replace(/^\./, ""), module: match[2]! } : undefined;
}

const lastPart = (module: string) => module.split(".").at(-1)!;

/** One layer for each tensor that the products use. */
export function layersOf(products: readonly Product[], rectifiers: readonly RectifierSite[]): Layer[] {
  const firstUses = [...groupBy(products, ({ tensor }) => tensor).values()].map(([first]) => first!);
  const places = firstUses.map(placeOf);
  const blocks = [...new Set(places.flatMap((place) => place?.block ?? []))];
  const modules = groupBy(new Set(places.flatMap((place) => place?.module ?? [])), lastPart);
  const roleOf = (module: string) => (modules.get(lastPart(module))!.length > 1 ? module : lastPart(module));
  const rectified = new Set(rectifiers.map(({ product }) => product.tensor));
  return firstUses.map(({ node, tensor, rows, columns, groups, transposed }, index) => {
    const place = places[index];
    return {
      name: tensor,
      tensor,
      role: place ? roleOf(place.module) : node.opType === "Conv" ? "conv" : "linear",
      ...(place && { block: blocks.indexOf(place.block) }),
      rows,
      columns,
      groups,
      transposed,
      rectified: rectified.has(tensor),
    };
  });
}
