// Prunes SmolLM2-135M with SparseLens and with llm-compressor, on the same tokens and the same cores.
//   npm run bench                SparseGPT at 50%
//   npm run bench -- --all       SparseGPT and Wanda, at 50% and 2:4; rewrites the table in docs/benchmarks.md
import { rmSync, writeFileSync } from "node:fs";
import path from "node:path";
import { range } from "../../src/core/collections";
import { formatBytes } from "../../src/core/humanize";
import { silent } from "../../src/core/reporter";
import { numbersOf, rowsOf } from "../../src/core/tensor";
import { loadData } from "../../src/data/load";
import { openModel } from "../../src/models/open";
import { pythonPath } from "../support/python";
import {
  MACHINE,
  markdownTable,
  measure,
  publishTable,
  realData,
  scratch,
  smolLm2Folder,
  sparselens,
  targetFlags,
} from "./support";

const [SAMPLES, LENGTH] = [32, 512];
const calibration = realData("text/wiki.valid.raw");
const all = process.argv.includes("--all");

/** The very windows that SparseLens draws, as a file for the peer. */
async function writeWindows(model) {
  const options = { files: [calibration], samples: SAMPLES, seqLen: LENGTH };
  const { data } = await loadData(await openModel(model), options, "calibration", silent);
  const { input_ids } = (await data.take(range(SAMPLES))).inputs;
  const file = path.join(scratch, "windows.json");
  writeFileSync(
    file,
    JSON.stringify(range(SAMPLES).map((row) => numbersOf(rowsOf(input_ids, row, row + 1)))),
  );
  return file;
}

/** Scores an output, and frees its disk. */
async function consume(out) {
  const { sparsity } = (await sparselens("inspect", out)).json;
  const { json } = await sparselens(
    "eval",
    out,
    "--data",
    realData("text/wiki.test.raw"),
    "--samples",
    32,
    "--seq-len",
    LENGTH,
  );
  rmSync(out, { recursive: true });
  return { perplexity: json.perplexity, sparsity };
}

async function main() {
  const model = await smolLm2Folder();
  const windows = await writeWindows(model);
  const out = path.join(scratch, "pruned");
  // These two hold OpenBLAS to older kernels on some machines, which would be unfair to the peer.
  const { OPENBLAS_CORETYPE: _type, OPENBLAS_L2_SIZE: _size, ...env } = process.env;
  const rows = [["Method", "Target", "Tool", "Time", "Peak memory", "Zeros", "Perplexity"]];
  for (const method of all ? ["sparsegpt", "wanda"] : ["sparsegpt"]) {
    for (const target of all ? ["0.5", "2:4"] : ["0.5"]) {
      const data = ["--calibration", calibration, "--samples", SAMPLES, "--seq-len", LENGTH];
      const ours = {
        ...(await sparselens("prune", model, "--method", method, targetFlags(target), data, "--out", out)),
        ...(await consume(out)),
      };
      const peerArguments = [path.join(__dirname, "peer.py"), model, windows, method, target, out];
      const peer = {
        ...(await measure(pythonPath(), peerArguments, { ...env, HF_HUB_OFFLINE: "1" })),
        ...(await consume(out)),
      };
      const cells = ({ seconds, bytes, sparsity, perplexity }, ratio = "") => [
        `${seconds.toFixed(1)} s${ratio}`,
        formatBytes(bytes),
        `${(100 * sparsity).toFixed(4)}%`,
        perplexity.toFixed(2),
      ];
      rows.push(
        [method, target, "SparseLens", ...cells(ours, ` (${(peer.seconds / ours.seconds).toFixed(1)}x)`)],
        ["", "", "llm-compressor", ...cells(peer)],
      );
      if (all)
        console.error(
          rows
            .slice(-2)
            .map((row) => row.join("  "))
            .join("\n"),
        );
    }
  }
  if (all) publishTable("peer", rows);
  else console.log(`${markdownTable(rows)}\n\nMeasured on ${MACHINE}.`);
}

void main();
