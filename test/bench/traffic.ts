// Arithmetic per byte that crosses the binding, for a block of Llama-2-7B. These are counts, the same on any machine.
import { formatBytes, formatCount } from "../../src/core/humanize";
import { Random } from "../../src/core/random";
import { zeros } from "../../src/core/tensor";
import { sparseGpt } from "../../src/methods/one-shot/sparsegpt";
import { resolveOptions } from "../../src/methods/options";
import { parseTarget } from "../../src/methods/target";
import { Runtime } from "../../src/runtime/runtime";
import { blockTraffic, LLAMA_2_7B } from "../support/traffic";
import { publishTable } from "./support";

const CALIBRATION = { samples: 128, tokens: 2048 };

const row = (name, batch, costs) => {
  const [operations, bytes] = ["operations", "bytesCrossing"].map((key) =>
    costs.reduce((sum, cost) => sum + cost[key], 0),
  );
  const peak = Math.max(...costs.map(({ peakBytes }) => peakBytes));
  return [
    name,
    batch,
    costs.length,
    formatCount(operations).replace("B", "G"),
    formatBytes(bytes),
    Math.round(operations / bytes),
    formatBytes(peak),
  ];
};

async function calibrationRow(name, device, memory) {
  const { batchSize, measure, advance } = await blockTraffic(LLAMA_2_7B, { device, memory, ...CALIBRATION });
  const batches = CALIBRATION.samples / batchSize;
  return row(
    name,
    batchSize,
    [measure, advance].flatMap((cost) => Array(batches).fill(cost)),
  );
}

/** The solver's graphs depend on its progress, so it does run, on the CPU. */
async function solverRow(size) {
  const runtime = await Runtime.open({ device: "cpu" });
  const costs = [];
  const counting = {
    device: "cuda",
    run: (graph, feeds) => (costs.push(graph.cost()), runtime.run(graph, feeds)),
  };
  const [weight, gram, random] = [zeros([size, size]), zeros([size, size]), new Random(0)];
  weight.data.forEach((_, index) => (weight.data[index] = random.normal()));
  for (let index = 0; index < size; index++) gram.data[index * (size + 1)] = 1;
  const problem = {
    layer: { name: "q_proj" },
    weight,
    target: parseTarget(0.5),
    measured: { tokens: size, get: () => gram },
  };
  await sparseGpt.prune({ ...problem, runtime: counting, seed: 0, warn() {} }, resolveOptions(sparseGpt));
  await runtime.close();
  return row(`SparseGPT's solve of one ${size} x ${size} layer`, "", costs);
}

async function main() {
  publishTable("traffic", [
    ["Work", "Samples a run", "Runs", "Operations", "Bytes crossing", "Operations a byte", "Largest graph"],
    await calibrationRow("Calibration, in the CPU's batches", "cpu"),
    await calibrationRow("Calibration, on a GPU of 16 GB", "cuda", 16e9),
    await calibrationRow("Calibration, on a GPU of 24 GB or more", "cuda", 24e9),
    await solverRow(LLAMA_2_7B.hidden_size),
  ]);
}

void main();
