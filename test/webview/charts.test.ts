import { expect, test } from "vitest";
import { curveCharts } from "../../webview/shared/curve-charts";
import { wrapped } from "../../webview/shared/format";

const curve = (series, ...steps) => steps.map((step) => ({ series, step, value: step / 10 }));
const outline = (curves) =>
  curveCharts(curves).map(({ name, spec }) => [
    name,
    ...spec.series.map(({ name, points }) => `${name} ${points.map(({ x }) => x)}`),
  ]);

test("a stage's training and held-out losses share a chart", () => {
  const curves = [
    ...curve("Gates loss", 1, 2),
    ...curve("Gates held-out loss", 0, 2),
    ...curve("Sparsity", 1),
  ];
  expect(outline(curves)).toEqual([
    ["Gates", "Held-out 0,2", "Training 1,2"],
    ["Sparsity", "Sparsity 1"],
  ]);
});

test("a curve that starts again shows its latest run", () => {
  expect(outline(curve("AST loss", 1, 2, 3, 1, 2))).toEqual([["AST", "Training 1,2"]]);
});

test.each([
  [60, ["Reconstruction error (share of output energy)"]],
  [30, ["Reconstruction error", "(share of output energy)"]],
  [13, ["Reconstruction", "error (share", "of output", "energy)"]],
])("an axis title wraps to %i letters", (room, lines) => {
  expect(wrapped("Reconstruction error (share of output energy)", (line) => line.length <= room)).toEqual(
    lines,
  );
});
