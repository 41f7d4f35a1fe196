// Bundles the command, the worker, the extension and each panel into dist/.
import { existsSync, readdirSync } from "node:fs";
import { build } from "esbuild";
import buildKernels from "./build-kernels.mjs";

const shared = { bundle: true, logLevel: "warning", sourcemap: true, minifyWhitespace: true };

const programs = ["cli", "worker", "extension"]
  .map((name) => ({ in: `src/${name}/main.ts`, out: name }))
  .filter((entry) => existsSync(entry.in));

const panels = readdirSync("webview")
  .map((name) => ({ in: `webview/${name}/main.ts`, out: name }))
  .filter((entry) => existsSync(entry.in));

await buildKernels();
await Promise.all([
  build({
    ...shared,
    entryPoints: programs,
    outdir: "dist",
    platform: "node",
    target: "node20",
    mainFields: ["module", "main"],
    external: ["vscode", "onnxruntime-node"],
  }),
  build({ ...shared, entryPoints: panels, outdir: "dist/webview", loader: { ".ttf": "file" }, minify: true }),
]);
