// Builds sparselens-PLATFORM.vsix, for this machine or another: npm run package -- darwin-arm64
import { cpSync, existsSync, mkdtempSync, rmSync, statSync } from "node:fs";
import { tmpdir } from "node:os";
import path from "node:path";
import { createVSIX, listFiles, PackageManager } from "@vscode/vsce";

/** In bytes, for the platforms that have a limit. */
const SIZE_LIMITS = { "linux-x64": 40e6 };

const target = process.argv[2] ?? `${process.platform}-${process.arch}`;
const packagePath = path.resolve(`sparselens-${target}.vsix`);
const binaries = `onnxruntime-node/bin/napi-v6/${target.replace("-", "/")}`;
if (!existsSync(`node_modules/${binaries}`)) {
  console.error(`ONNX Runtime has no binaries for ${target}. Name a platform such as linux-x64.`);
  process.exit(2);
}
const RUNTIME = [
  binaries,
  "onnxruntime-node/package.json",
  "onnxruntime-node/dist",
  "onnxruntime-node/script/install-metadata.js",
  "onnxruntime-node/script/install-metadata-versions.js",
  "onnxruntime-common/package.json",
  "onnxruntime-common/dist/cjs",
];

await import("./build.mjs");

// Packing a copy leaves out the other platforms' binaries, and the runtime's install-time dependencies.
const stage = mkdtempSync(path.join(tmpdir(), "sparselens-package-"));
const copy = (from, to) =>
  cpSync(from, path.join(stage, to), {
    recursive: true,
    dereference: true,
    filter: (file) => !/\.(map|d\.ts)$/.test(file),
  });
try {
  for (const file of [".vscodeignore", ...(await listFiles({ packageManager: PackageManager.None }))])
    copy(file, file);
  for (const part of RUNTIME) copy(`node_modules/${part}`, `dist/node_modules/${part}`);
  await createVSIX({
    cwd: stage,
    packagePath,
    target,
    dependencies: false,
    allowMissingRepository: true,
    rewriteRelativeLinks: false,
  });
} finally {
  rmSync(stage, { recursive: true, force: true });
}

const megabytes = (bytes) => `${(bytes / 1e6).toFixed(1)} MB`;
const [{ size }, limit] = [statSync(packagePath), SIZE_LIMITS[target] ?? Infinity];
console.log(`${path.basename(packagePath)} is ${megabytes(size)}.`);
if (size > limit) {
  console.error(
    `That is over the limit of ${megabytes(limit)}. Look for GPU libraries in node_modules/${binaries}.`,
  );
  process.exit(1);
}
