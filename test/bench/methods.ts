// Every one-shot method on three models, at 50% and 2:4. Runs take one thread each, side by side.
// Results are kept in test-results/bench-methods.json: delete it to measure afresh.
// An argument limits new runs to those whose "model method target" matches it as a regular expression.
import { existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { availableParallelism } from "node:os";
import path from "node:path";
import { range } from "../../src/core/collections";
import { formatBytes } from "../../src/core/humanize";
import { perplexityOf, runOurs, runPeer, smolLm2, storyModels } from "./contest";
import { publishTable, ROOT } from "./support";

const TARGETS = ["0.5", "2:4"];
const onStories = ({ name }) => !name.startsWith("SmolLM2");

/** `beats` is the baseline that the method's paper claims to beat. */
const ENTRIES = [
  { method: "magnitude" },
  { method: "wanda", beats: "magnitude" },
  { method: "wanda", peer: true, on: (subject) => !onStories(subject) },
  { method: "sparsegpt", beats: "magnitude" },
  { method: "sparsegpt", peer: true, on: (subject) => !onStories(subject) },
  { method: "mosp", beats: "sparsegpt" },
  { method: "rose", beats: "sparsegpt" },
  { method: "thanos", beats: "sparsegpt" },
  { method: "ace", beats: "wanda" },
  { method: "prox24", beats: "sparsegpt", targets: ["2:4"] },
  { method: "oats", beats: "sparsegpt", keepsMoreAt: "2:4" },
  { method: "moonshot", beats: "sparsegpt" },
  { method: "sparsegpt --refine 30", beats: "sparsegpt", on: onStories },
  { method: "sparsegpt --budget owl", beats: "sparsegpt", targets: ["0.5"], on: onStories },
  { method: "sparsegpt --budget hessian", beats: "sparsegpt", targets: ["0.5"], on: onStories },
];

const STORE = path.join(ROOT, "test-results/bench-methods.json");
const stored = () => (existsSync(STORE) ? JSON.parse(readFileSync(STORE, "utf8")) : {});
const labelOf = ({ method, peer }) => (peer ? `${method} (llm-compressor)` : method);
const keyOf = (subject, label, target) => `${subject.name} ${label} ${target}`;
const entriesFor = (subject) => ENTRIES.filter(({ on }) => on?.(subject) ?? true);

const runsFor = (subject) => [
  [keyOf(subject, "dense", "0"), async () => ({ perplexity: await perplexityOf(subject.model, subject, 1) })],
  ...entriesFor(subject).flatMap((entry) =>
    (entry.targets ?? TARGETS).map((target) => [
      keyOf(subject, labelOf(entry), target),
      () => (entry.peer ? runPeer : runOurs)(subject, entry.method, target, 1),
    ]),
  ),
];

async function work(queue) {
  for (const [key, run] of queue) {
    const result = await run();
    console.error(key, JSON.stringify(result));
    mkdirSync(path.dirname(STORE), { recursive: true });
    writeFileSync(STORE, JSON.stringify({ ...stored(), [key]: result }, null, 1));
  }
}

function rowsFor(subject, results) {
  const resultOf = (label, target) => results[keyOf(subject, label, target)];
  const rows = entriesFor(subject).map((entry) => {
    const { beats, targets = TARGETS } = entry;
    const runs = TARGETS.map((target) => resultOf(labelOf(entry), target));
    const cells = (format) =>
      runs.map((run, index) => (run ? format(run) : targets.includes(TARGETS[index]) ? "not run" : "-"));
    const holds = runs.map((run, index) => {
      if (entry.keepsMoreAt === TARGETS[index]) return "keeps more";
      const baseline = resultOf(beats, TARGETS[index]);
      return run && baseline ? (run.perplexity < baseline.perplexity ? "yes" : "no") : "-";
    });
    return [
      "",
      labelOf(entry),
      ...cells(({ perplexity }) => perplexity.toFixed(2)),
      cells(({ cpuSeconds }) => `${Math.round(cpuSeconds)} s`).join(" / "),
      runs.some(Boolean) ? formatBytes(Math.max(...runs.map((run) => run?.bytes ?? 0))) : "-",
      beats ? `${beats}: ${holds.join(" / ")}` : "",
    ];
  });
  const dense = resultOf("dense", "0")?.perplexity.toFixed(2) ?? "not run";
  return [[`**${subject.name}**`, "dense", dense, dense, "", "", ""], ...rows];
}

async function main() {
  const subjects = [await smolLm2(), ...storyModels()];
  const wanted = new RegExp(process.argv[2] ?? "");
  const queue = subjects
    .flatMap(runsFor)
    .filter(([key]) => wanted.test(key) && !(key in stored()))
    .values();
  await Promise.all(range(availableParallelism()).map(() => work(queue)));
  const header = [
    "Model",
    "Method",
    "Perplexity at 50%",
    "at 2:4",
    "CPU time",
    "Peak memory",
    "Beats its baseline",
  ];
  publishTable("methods", [header, ...subjects.flatMap((subject) => rowsFor(subject, stored()))]);
}

void main();
