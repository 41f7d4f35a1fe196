// Every structured method on SmolLM2-135M at 20%, with its default options, and then the outputs' latencies.
// Results and outputs are kept in test-results/bench-structured: delete it to measure afresh.
// An argument limits the work to the rows that match it as a regular expression. "latency" times the kept outputs.
import { existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import path from "node:path";
import { range } from "../../src/core/collections";
import { formatBytes, formatShare } from "../../src/core/humanize";
import { Runtime } from "../../src/runtime/runtime";
import { withExported } from "../models/export/support";
import { perplexityOf, smolLm2 } from "./contest";
import { publishTable, ROOT, scratch, sparselens } from "./support";

const BASELINE = "activation-norm";
/** A method and its options. Those that train on WikiText also adapt to it, as the last row does alone. */
const ROWS = [
  BASELINE,
  "activation-norm repair=true",
  "thanos remove=units",
  "moonshot base=osscar",
  "hfprune",
  "acttaylor",
  "grasprune",
  "policy-gradient",
  "policy-gradient units=blocks",
  "loraprune",
  "dress",
];
const CONTROL = "LoRA alone";
const PREFILL_TOKENS = 128;
const TIMINGS = 5;

const FOLDER = path.join(ROOT, "test-results/bench-structured");
const STORE = path.join(FOLDER, "results.json");
const stored = () => (existsSync(STORE) ? JSON.parse(readFileSync(STORE, "utf8")) : {});
const outputOf = (row) => path.join(FOLDER, row.replaceAll(/\W+/g, "-"));

function store(row, figures) {
  console.error(row, JSON.stringify(figures));
  const results = stored();
  mkdirSync(FOLDER, { recursive: true });
  writeFileSync(STORE, JSON.stringify({ ...results, [row]: { ...results[row], ...figures } }, null, 1));
}

function prune({ model, calibration }, row, sparsity, out, ...more) {
  const [method, ...options] = row.split(" ");
  const flags = [
    "--method",
    method,
    ...options.flatMap((option) => ["--set", option]),
    "--sparsity",
    sparsity,
  ];
  return sparselens(
    "prune",
    model,
    flags,
    "--calibration",
    calibration,
    "--threads",
    1,
    "--no-latency",
    "--out",
    out,
    more,
  );
}

async function measureQuality(subject, row) {
  const [method, sparsity] = row === CONTROL ? ["loraprune", 0] : [row, 0.2];
  const {
    json,
    cpuSeconds,
    bytes: memory,
  } = await prune(subject, method, sparsity, outputOf(row), "--force");
  const perplexity = await perplexityOf(outputOf(row), subject, 1);
  store(row, {
    perplexity,
    details: json.steps[0].details,
    removed: json.sparsity,
    bytes: json.output.bytes,
    cpuSeconds,
    memory,
  });
  store("dense", { bytes: json.input.bytes });
}

/** The size and the fastest prefill, in stock ONNX Runtime on one thread, of the file that `write` makes. */
async function timed(write) {
  const file = path.join(scratch, "timed.onnx");
  const { json } = await write(file);
  const runtime = await Runtime.open({ device: "cpu", threads: 1 });
  const times = await withExported(runtime, file, async ({ prefill }) => {
    const seconds = [];
    for (const _ of range(1 + TIMINGS)) {
      const started = performance.now();
      await prefill(range(PREFILL_TOKENS));
      seconds.push((performance.now() - started) / 1000);
    }
    return seconds;
  });
  rmSync(file);
  return { latency: Math.min(...times), onnxBytes: (json.output ?? json).bytes };
}

async function measureLatencies(subject) {
  const exported = (model) => timed((file) => sparselens("export", model, "--format", "onnx", "--out", file));
  store("dense", await exported(subject.model));
  // Which neurons go does not matter to the speed, so two samples choose them.
  store(
    "30%",
    await timed((file) => prune(subject, BASELINE, 0.3, file, "--format", "onnx", "--samples", 2)),
  );
  for (const row of ROWS.filter((each) => existsSync(outputOf(each))))
    store(row, await exported(outputOf(row)));
}

const cell = (value, format) => (value === undefined ? "-" : format(value));
const milliseconds = (seconds) => `${Math.round(1000 * seconds)} ms`;

function publish(results) {
  const { dense, [BASELINE]: baseline } = results;
  const excessOf = ({ perplexity }) => Math.log(perplexity / dense.perplexity);
  const rows = ["dense", ...ROWS, CONTROL].map((row) => {
    const result = results[row] ?? {};
    return [
      ROWS.includes(row) ? `\`${row}\`` : row,
      cell(result.removed, formatShare),
      result.perplexity?.toFixed(2) ?? "not run",
      ROWS.includes(row) && result.perplexity && baseline
        ? `${Math.round((100 * excessOf(result)) / excessOf(baseline))}%`
        : "-",
      cell(result.bytes, formatBytes),
      cell(result.onnxBytes, formatBytes),
      cell(result.latency, milliseconds),
      cell(result.cpuSeconds, (seconds) => `${Math.round(seconds)} s`),
      cell(result.memory, formatBytes),
    ];
  });
  const header = [
    "Method",
    "Removed",
    "Perplexity",
    "Excess loss",
    "Checkpoint",
    "ONNX",
    "Prefill",
    "CPU time",
    "Peak memory",
  ];
  publishTable("structured", [header, ...rows]);

  if (!results["30%"]) return;
  const speeds = [
    ["Dense", dense],
    ["30% removed", results["30%"]],
  ].map(([name, { onnxBytes, latency }]) => [
    name,
    formatBytes(onnxBytes),
    milliseconds(latency),
    `${(dense.latency / latency).toFixed(2)}x`,
  ]);
  publishTable("prefill", [["SmolLM2-135M", "ONNX", "Prefill", "Speed-up"], ...speeds]);
}

async function main() {
  const subject = await smolLm2();
  const wanted = new RegExp(process.argv[2] ?? "");
  const isDue = (row) => wanted.test(row) && !stored()[row]?.perplexity;
  if (!stored().dense?.perplexity)
    store("dense", { perplexity: await perplexityOf(subject.model, subject, 1) });
  for (const row of [...ROWS, CONTROL]) if (isDue(row)) await measureQuality(subject, row);
  if (wanted.test("latency")) await measureLatencies(subject);
  publish(stored());
}

void main();
