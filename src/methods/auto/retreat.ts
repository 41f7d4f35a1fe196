import { tensor } from "../../core/tensor";
import type { WeightSource } from "../../models/model";
import type { HeldOutLoss, Trained } from "../../training";

// A short run of noisy steps often goes too far. Part of the way back towards its start, the loss is then lower than at either end.

/** The weights at this share of the way from `start` to the trained ones. What is zero in both stays zero. */
export function partWay(start: WeightSource, { weights, changed }: Trained, share: number): WeightSource {
  if (share === 1) return weights;
  return {
    async read(name) {
      const from = await start.read(name);
      if (!changed.has(name)) return from;
      const { data: to } = await weights.read(name);
      return tensor(
        from.shape,
        from.data.map((value, at) => value + share * (to[at]! - value)),
      );
    },
  };
}

export interface Stop {
  share: number;
  loss: number;
}

const SHARE_STEPS = 20;

/** The best of the end, halfway, and the lowest point of the parabola through those and the start. */
export async function bestStop(
  { before, after }: HeldOutLoss,
  lossAt: (share: number) => Promise<number>,
): Promise<Stop> {
  const half = await lossAt(0.5);
  const stops = [
    { share: 1, loss: after },
    { share: 0.5, loss: half },
  ];
  const curvature = 4 * (before - 2 * half + after);
  const share = Math.round(SHARE_STEPS * (0.5 - (after - before) / curvature)) / SHARE_STEPS;
  if (curvature > 0 && share > 0 && share < 1 && share !== 0.5)
    stops.push({ share, loss: await lossAt(share) });
  return stops.reduce((best, stop) => (stop.loss < best.loss ? stop : best));
}
