// SparseGPT at 2:4 on SmolLM2-135M, by SparseLens and then by llm-compressor, on the same tokens and the same cores.
import { availableParallelism } from "node:os";
import { formatBytes } from "../../src/core/humanize";
import { runOurs, runPeer, smolLm2 } from "./contest";
import { publishTable } from "./support";

async function main() {
  const job = [{ ...(await smolLm2()), testSamples: 64 }, "sparsegpt", "2:4", availableParallelism()];
  const [ours, peer] = [await runOurs(...job), await runPeer(...job)];
  const cells = ({ seconds, bytes, perplexity }) => [
    `${seconds.toFixed(1)} s`,
    formatBytes(bytes),
    perplexity.toFixed(2),
  ];
  const ratios = ["seconds", "bytes", "perplexity"].map(
    (figure) => `${(peer[figure] / ours[figure]).toPrecision(3)}x`,
  );
  publishTable("peer", [
    ["Tool", "Time", "Peak memory", "Perplexity"],
    ["SparseLens", ...cells(ours)],
    ["llm-compressor", ...cells(peer)],
    ["Theirs / ours", ...ratios],
  ]);
}

void main();
