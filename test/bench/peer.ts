// SparseGPT on SmolLM2-135M, by SparseLens and then by llm-compressor, on the same tokens and the same cores.
import { availableParallelism } from "node:os";
import { formatBytes } from "../../src/core/humanize";
import { runOurs, runPeer, smolLm2 } from "./contest";
import { publishTable } from "./support";

async function main() {
  const job = [await smolLm2(), "sparsegpt", "0.5", availableParallelism()];
  const [ours, peer] = [await runOurs(...job), await runPeer(...job)];
  const cells = ({ seconds, bytes }) => [`${seconds.toFixed(1)} s`, formatBytes(bytes)];
  const ratios = ["seconds", "bytes"].map((figure) => `${(peer[figure] / ours[figure]).toFixed(2)}x`);
  publishTable("peer", [
    ["Tool", "Time", "Peak memory"],
    ["SparseLens", ...cells(ours)],
    ["llm-compressor", ...cells(peer)],
    ["Ratio", ...ratios],
  ]);
}

void main();
