import { groupBy } from "../../../core/collections";
import type { Layer } from "../../../models/model";
import { sparsityOf, type Target } from "../../target";

/** The layers that share one budget, by their sparsity. A layer given a target of its own so keeps to it. */
export const rivalsBySparsity = (targets: ReadonlyMap<Layer, Target>): Map<number, Layer[]> =>
  groupBy(targets.keys(), (layer) => sparsityOf(targets.get(layer)!));
