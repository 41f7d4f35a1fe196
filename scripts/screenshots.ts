// Takes the pictures in media/screenshots, in a real editor. It needs what the interop and e2e suites set up:
//   npm run build && npx tsx scripts/screenshots.ts
import { mkdirSync, renameSync } from "node:fs";
import path from "node:path";
import { Editor } from "../test/e2e/support/editor";
import { REPOSITORY } from "../test/e2e/support/server";
import { smolLm2Path } from "../test/support/python";

const FOLDER = path.join(REPOSITORY, "media/screenshots");
const MODEL = "SmolLM2-135M";
const PATIENT = { timeout: 600_000 };
const RUNS = { magnitude: [0.3, 0.6], wanda: [0.4, 0.6], sparsegpt: [0.5, 0.6, 0.7] };

const settings = {
  "workbench.colorTheme": "Default Dark Modern",
  "editor.fontSize": 12,
  "breadcrumbs.enabled": false,
  "comments.visible": false,
  "sparselens.threads": 1,
  "sparselens.calibration.samples": 4,
  "sparselens.calibration.sequenceLength": 64,
};

/** The editors alone, without the bars around them. */
async function shoot({ page }: Editor, name: string) {
  await page.locator(".notification-toast").waitFor({ state: "hidden" });
  await page.waitForTimeout(1000);
  await page.locator(".part.editor").screenshot({ path: path.join(FOLDER, `${name}.png`) });
}

async function heatmapAndLayer(editor: Editor) {
  const panel = editor.webview();
  await editor.cli("export", smolLm2Path(), "--format", "hf", "--out", MODEL);
  await editor.open(`${MODEL}/config.json`);
  await editor.command("SparseLens: Analyze Model");
  await panel.getByText("A preview of").waitFor(PATIENT);
  await panel.locator('td[data-layer="model.layers.12.mlp.gate_proj"]').hover();
  await shoot(editor, "heatmap");

  await panel.getByRole("radio", { name: "Depth" }).check();
  await panel.getByRole("radio", { name: "Gram" }).check();
  await panel.locator(".extremes button").first().click();
  await editor.command("View: Close Editors in Other Groups");
  await panel.getByRole("region", { name: "Layer details" }).getByRole("button", { name: "Measure" }).click();
  await panel.getByRole("region", { name: "Activation outliers" }).waitFor(PATIENT);
  await panel.locator(".layer").evaluate((details) => details.scrollTo(0, details.scrollHeight));
  await editor.page.mouse.move(0, 0);
  await shoot(editor, "layer");
}

async function comparison(editor: Editor) {
  renameSync(editor.path("model"), editor.path("sample"));
  const data = [
    "--calibration",
    "calibration.txt",
    "--samples",
    "8",
    "--eval",
    "test.txt",
    "--eval-samples",
    "16",
  ];
  for (const [method, sparsities] of Object.entries(RUNS)) {
    for (const sparsity of sparsities) {
      const how = ["--method", method, "--sparsity", String(sparsity), "--threads", "1"];
      await editor.cli("prune", "sample", ...how, ...data, "--out", `pruned/${method}-${100 * sparsity}`);
    }
  }
  await editor.command("View: Close All Editors");
  await editor.command("SparseLens: Compare Runs");
  const panel = editor.webview();
  for (const run of ["wanda-60", "sparsegpt-60"]) await panel.getByLabel(`Compare ${run}`).check();
  await panel.getByRole("button", { name: "Compare layers" }).click();
  await editor.webview(1).getByRole("radio", { name: "Difference" }).check();
  await shoot(editor, "comparison");
}

async function main() {
  mkdirSync(FOLDER, { recursive: true });
  const editor = await Editor.start({ quick: true, settings, viewport: { width: 1360, height: 940 } });
  try {
    await editor.command("View: Toggle Primary Side Bar Visibility");
    await heatmapAndLayer(editor);
    await comparison(editor);
  } finally {
    await editor.stop();
  }
}

void main();
