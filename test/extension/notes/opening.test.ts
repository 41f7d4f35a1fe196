import { expect, test } from "vitest";
import { runOpening } from "../../../src/extension/notes/opening";

const record = {
  createdAt: "2026-03-04T05:06:07Z",
  seconds: 12,
  request: {
    model: "/w/model",
    out: "/w/out",
    steps: [{ method: "wanda", target: "2:4", exclude: ["a```b"] }],
  },
  input: { path: "/w/model", bytes: 2e6 },
  output: { bytes: 2e6 },
  steps: [{ method: "wanda", target: "2:4" }],
  sparsity: 0.5,
  modelSparsity: 0.428,
  evaluation: { before: { perplexity: 19.871 }, after: { perplexity: 25.793 } },
  warnings: ["<img src=x> stays dense"],
};
const opening = runOpening("/w/notes/n.md", { path: "/w/out/sparselens-run.json", name: "<out>", record });

test("holds the recipe and the results", () => {
  expect(opening).toMatch(/model: \.\.\/model\n[^]*method: wanda\n +pattern: "?2:4/);
  expect(opening).toMatch(/\| perplexity +\| +19\.87 \| 25\.79 \|/);
});

test("names and warnings stay text", () => {
  expect(opening).toContain("# \\<out\\>");
  expect(opening).toContain("Warning: \\<img src=x\\> stays dense");
  expect(opening).toContain("````yaml");
});
