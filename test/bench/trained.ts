// Each method that trains, from its starting point to the end of a short budget, on one thread.
// Results are kept in test-results/bench-trained.json: delete it to measure afresh.
// An argument limits new runs to those whose "model method" matches it as a regular expression.
import { existsSync, mkdirSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import path from "node:path";
import { formatBytes, formatCount } from "../../src/core/humanize";
import { perplexityOf, smolLm2, storyModels } from "./contest";
import { publishTable, realData, ROOT, scratch, sparselens, targetFlags } from "./support";

const MAGNITUDE = { method: "magnitude", target: "2:4" };
const JOINT = { method: "joint", target: "0.5", format: "packed" };
const LOSPARSE = { method: "losparse", target: "0.2", format: "onnx" };

/** `start` is the model before any training. `steps` are SmolLM2's, and an entry without any is for the story model. */
const ENTRIES = [
  { label: "sp-lora, 2:4", method: "sp-lora", start: { method: "sparsegpt", target: "2:4" }, steps: 40 },
  { label: "ast, 2:4", method: "ast", target: "2:4", start: MAGNITUDE, steps: 30 },
  { label: "ast with SLoRB, 2:4", method: "ast", target: "2:4", options: { slorb: true } },
  { label: "proxsparse, 2:4", method: "proxsparse", target: "2:4", start: MAGNITUDE, steps: 32 },
  { label: "losparse, 20%", ...LOSPARSE, steps: 32 },
  { label: "joint, 50%, 4 bits", ...JOINT, steps: 24 },
  ...["static", "reordered", "learned"].map((mask) => ({
    label: `joint, 50%, 3 bits, ${mask}`,
    ...JOINT,
    options: { bits: 3, mask },
  })),
];

const TRAINING_WINDOW = 128;
const STORY_BUDGET = { steps: 100, batchSize: 2 };
const budgetOf = (subject, { steps }) =>
  subject.name.startsWith("SmolLM2") ? steps && { steps, batchSize: 1 } : STORY_BUDGET;

const STORE = path.join(ROOT, "test-results/bench-trained.json");
const stored = () => (existsSync(STORE) ? JSON.parse(readFileSync(STORE, "utf8")) : {});

async function keep(key, measure) {
  if (key in stored()) return;
  const result = await measure();
  console.error(key, JSON.stringify(result));
  mkdirSync(path.dirname(STORE), { recursive: true });
  writeFileSync(STORE, JSON.stringify({ ...stored(), [key]: result }, null, 1));
}

/** On the subject's test text, and on a text of another kind. */
const perplexities = async (model, subject) => ({
  own: await perplexityOf(model, subject, 1),
  other: await perplexityOf(
    model,
    { ...subject, test: realData("text/tinyshakespeare.txt"), testSamples: 4 },
    1,
  ),
});

/** Writes a folder, which is soonest scored, and then the compact form if there is one. */
async function prune(subject, { method, target, options = {}, format }, model = subject.model) {
  const out = path.join(scratch, method);
  const { calibration, samples, seqLen } = subject;
  const { json, cpuSeconds, bytes } = await sparselens(
    ["prune", model, "--method", method, ...(target ? targetFlags(target) : [])],
    method === "magnitude" ? [] : ["--calibration", calibration, "--samples", samples, "--seq-len", seqLen],
    Object.entries(options).flatMap(([name, value]) => ["--set", `${name}=${value}`]),
    ["--threads", 1, "--out", out, "--force"],
  );
  const compact =
    format && (await sparselens("export", out, "--out", `${out}.${format}`, "--threads", 1, "--force"));
  const outputBytes = (compact?.json ?? json.output).bytes;
  return { out, cpuSeconds, bytes, outputBytes, details: json.steps[0].details };
}

const startKey = (subject, { label, start }) =>
  `${subject.name} ${start ? start.method : `${label}, untrained`}`;

async function measureEntry(subject, entry, budget) {
  const key = `${subject.name} ${entry.label}`;
  if (key in stored()) return;
  const samples = Math.min(budget.steps * budget.batchSize + 1, 256);
  const windows = { ...subject, samples, seqLen: TRAINING_WINDOW };
  const withOptions = (options) => ({ ...entry, options: { ...entry.options, ...options } });
  const recovers = !entry.target;
  const first = recovers ? (await prune(subject, entry.start)).out : undefined;
  await keep(startKey(subject, entry), async () => {
    const untrained = { ...withOptions({ steps: 0, validation: 0 }), format: undefined };
    const model =
      first ?? (await (entry.start ? prune(subject, entry.start) : prune(windows, untrained))).out;
    return perplexities(model, subject);
  });
  await keep(key, async () => {
    const { out, ...measured } = await prune(windows, withOptions(budget), first);
    const scores = await perplexities(out, subject);
    rmSync(out, { recursive: true });
    return { ...scores, ...measured };
  });
}

const shown = (perplexity) =>
  perplexity < 1000 ? perplexity.toFixed(2) : Math.round(perplexity).toLocaleString("en");

function rowsFor(subject, results) {
  const rows = ENTRIES.flatMap((entry) => {
    const [start, end] = [results[startKey(subject, entry)], results[`${subject.name} ${entry.label}`]];
    if (!end) return [];
    const { steps, batchSize } = budgetOf(subject, entry);
    const cells = [
      `${steps} / ${formatCount(steps * batchSize * TRAINING_WINDOW)}`,
      ...["own", "other"].map((text) => `${shown(start[text])} → ${shown(end[text])}`),
      `${Math.round(end.cpuSeconds)} s`,
      formatBytes(end.bytes),
      `${formatBytes(end.outputBytes)} ${entry.format ?? ""}`.trim(),
    ];
    return [["", entry.label, ...cells]];
  });
  const dense = results[`${subject.name} dense`];
  if (!dense) return rows;
  const scores = [shown(dense.own), shown(dense.other)];
  return [[`**${subject.name}**`, "dense", "", ...scores, "", "", formatBytes(dense.outputBytes)], ...rows];
}

async function main() {
  const subjects = [await smolLm2(), storyModels()[0]];
  const isWanted = (subject, label) => new RegExp(process.argv[2] ?? "").test(`${subject.name} ${label}`);
  for (const subject of subjects) {
    for (const entry of ENTRIES) {
      const budget = budgetOf(subject, entry);
      if (budget && isWanted(subject, entry.label)) await measureEntry(subject, entry, budget);
    }
    if (!isWanted(subject, "dense")) continue;
    await keep(`${subject.name} dense`, async () => ({
      ...(await perplexities(subject.model, subject)),
      outputBytes: statSync(path.join(subject.model, "model.safetensors")).size,
    }));
  }
  const header = [
    "Model",
    "Method",
    "Steps / tokens",
    "Perplexity",
    "On Shakespeare",
    "CPU time",
    "Peak memory",
    "Output",
  ];
  publishTable("trained", [header, ...subjects.flatMap((subject) => rowsFor(subject, stored()))]);
}

void main();
