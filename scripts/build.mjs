// Bundles the command, the worker, the extension and each panel into dist/.
import { existsSync, readdirSync, writeFileSync } from "node:fs";
import { build } from "esbuild";
import buildKernels from "./build-kernels.mjs";
import { thirdPartyNotices } from "./notices.mjs";

const shared = { bundle: true, logLevel: "warning", sourcemap: true, metafile: true };

const programs = ["cli", "worker", "extension"].map((name) => ({ in: `src/${name}/main.ts`, out: name }));

const panels = readdirSync("webview")
  .map((name) => ({ in: `webview/${name}/main.ts`, out: name }))
  .filter((entry) => existsSync(entry.in));

// Every `import * as vscode` would copy the API's hundreds of members at activation. Inherited ones are not copied.
const inheritedVscode = {
  name: "inherited-vscode",
  setup({ onResolve, onLoad }) {
    onResolve({ filter: /^vscode$/ }, ({ path, namespace }) =>
      namespace === "inherited" ? { path, external: true } : { path, namespace: "inherited" },
    );
    onLoad({ filter: /^/, namespace: "inherited" }, () => ({
      contents: 'module.exports = Object.create(require("vscode"));',
    }));
  },
};

await buildKernels();
const bundles = await Promise.all([
  build({
    ...shared,
    entryPoints: programs,
    // Names stay, for stack traces in bug reports.
    minifyWhitespace: true,
    minifySyntax: true,
    outdir: "dist",
    platform: "node",
    target: "node20",
    mainFields: ["module", "main"],
    external: ["onnxruntime-node"],
    plugins: [inheritedVscode],
  }),
  build({ ...shared, entryPoints: panels, outdir: "dist/webview", loader: { ".ttf": "file" }, minify: true }),
]);
const inputs = [
  ...bundles.flatMap(({ metafile }) => Object.keys(metafile.inputs)),
  "node_modules/onnxruntime-node",
];
writeFileSync("dist/third-party-notices.txt", thirdPartyNotices(inputs));
