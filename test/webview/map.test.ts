import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { TileStore } from "../../webview/heatmap/map/tile-store";
import {
  boundsOf,
  confine,
  panBy,
  regionsIn,
  stepOf,
  WHOLE,
  zoomAt,
} from "../../webview/heatmap/map/viewport";

const frame = { rows: 4096, columns: 11008, width: 800, height: 300 };

describe("the viewport", () => {
  test("starts with the whole matrix in a handful of tiles", () => {
    const view = confine(WHOLE, frame);
    expect(boundsOf(view, frame)).toEqual({ top: 0, left: 0, bottom: 4096, right: 11008 });
    expect(regionsIn(view, frame)).toHaveLength(3);
  });

  test("zooming keeps the weight under the pointer in place", () => {
    const before = zoomAt(confine(WHOLE, frame), frame, 8, 400, 150);
    const after = zoomAt(before, frame, 3, 123, 45);
    expect(after.left + 123 / after.zoom).toBeCloseTo(before.left + 123 / before.zoom);
    expect(after.top + 45 / after.zoom).toBeCloseTo(before.top + 45 / before.zoom);
  });

  test("after any gestures, few tiles cover all that is in view, with a pixel or more for each cell", () => {
    const gesture = fc.record({
      power: fc.integer({ min: -6, max: 6 }),
      x: fc.nat(800),
      y: fc.nat(300),
      drag: fc.integer({ min: -9999, max: 9999 }),
    });
    const covers = fc.property(fc.array(gesture), (gestures) => {
      const view = gestures.reduce(
        (last, { power, x, y, drag }) => panBy(zoomAt(last, frame, 1.7 ** power, x, y), frame, drag, -drag),
        confine(WHOLE, frame),
      );
      const { top, left, bottom, right } = boundsOf(view, frame);
      const regions = regionsIn(view, frame);
      const [first, last] = [regions[0], regions.at(-1)];
      expect(first.top <= top && first.left <= left).toBe(true);
      expect(last.top + last.step * last.size >= bottom && last.left + last.step * last.size >= right).toBe(
        true,
      );
      expect(regions.length).toBeLessThanOrEqual(15);
      expect(stepOf(view) * view.zoom).toBeGreaterThanOrEqual(1);
    });
    fc.assert(covers, { seed: 1 });
  });
});

describe("the tile store", () => {
  const region = (left) => ({ top: 0, left, step: 1, size: 256 });
  const tile = { rows: 2, columns: 2, values: [1, 2, 3, 4], zeros: [0, 0, 0, 0] };

  test("drops the tiles that the view has left behind, and fetches none twice", async () => {
    const asked = [];
    const store = new TileStore(
      async ({ left }) => (asked.push(left), tile),
      () => {},
    );
    await Promise.all([store.want([0, 256, 512].map(region)), store.want([0, 1024].map(region))]);
    expect(asked).toEqual([0, 1024]);
    expect(store.cellAt(1, 1024, 1).value).toBe(3);
    expect(store.cellAt(1, 256, 1)).toBeUndefined();
  });

  test("stops at a failure, and tries again when asked", async () => {
    const answers = [undefined, tile];
    const store = new TileStore(
      async () => answers.shift(),
      () => {},
    );
    await store.want([region(0)]);
    expect(store.get(region(0))).toBeUndefined();
    await store.want([region(0)]);
    expect(store.get(region(0))).toBe(tile);
  });
});
