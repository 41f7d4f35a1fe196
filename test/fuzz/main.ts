// npm run fuzz -- [--seconds 60] [--seed N] [--jobs N] [PARSER...]
// Each parser gets that long in a process of its own, under a memory cap. Inputs that fail are kept.
import { fork } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import path from "node:path";
import { parseArgs } from "node:util";
import { trials } from "./fuzz";
import { TARGETS } from "./targets";

const HEAP_MB = 512;
const HANG_MS = 30_000;

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    seconds: { type: "string", default: "60" },
    seed: { type: "string", default: String(Date.now() % 2 ** 31) },
    jobs: { type: "string", default: String(Object.keys(TARGETS).length) },
    folder: { type: "string" },
  },
});

/** In the child. Faults are told apart by where they were thrown. */
async function fuzzOne(name: string, folder: string) {
  const counts = { read: 0, refused: 0, fault: 0 };
  const places = new Set();
  const end = performance.now() + 1000 * Number(values.seconds);
  let reportedAt = 0;
  for await (const { outcome, error, file, input } of trials(TARGETS[name], folder, Number(values.seed))) {
    counts[outcome]++;
    const stack = outcome === "fault" ? String(error?.stack ?? error).split("\n") : [];
    const place = stack.find((line) => line.includes(`${path.sep}src${path.sep}`)) ?? stack[1];
    if (outcome === "fault" && !places.has(place)) {
      const kept = path.join(folder, `fault-${places.add(place).size}-${path.basename(file)}.kept`);
      writeFileSync(kept, input);
      console.error(`${name}: ${kept}\n${stack.slice(0, 5).join("\n")}`);
    }
    const now = performance.now();
    if (now > end || now > reportedAt + 500) {
      reportedAt = now;
      await new Promise((sent) => process.send(counts, sent));
    }
    if (now > end) return process.disconnect();
  }
}

async function supervise(name: string) {
  const folder = mkdtempSync(path.join(tmpdir(), `sparselens-fuzz-${name}-`));
  const child = fork(
    __filename,
    [name, "--folder", folder, "--seconds", values.seconds, "--seed", values.seed],
    {
      execArgv: [...process.execArgv, `--max-old-space-size=${HEAP_MB}`],
    },
  );
  const watchdog = setTimeout(() => child.kill("SIGKILL"), HANG_MS);
  let counts = { read: 0, refused: 0, fault: 0 };
  child.on("message", (latest) => {
    counts = latest;
    watchdog.refresh();
  });
  const [code] = await once(child, "close");
  clearTimeout(watchdog);
  if (code !== 0) {
    console.error(
      `${name} ${child.killed ? "hung" : "crashed"}. The input is the changed file in ${folder}.`,
    );
    counts.fault++;
  }
  if (counts.fault === 0) rmSync(folder, { recursive: true });
  return { tried: counts.read + counts.refused + counts.fault, ...counts };
}

async function fuzzAll(names: string[]) {
  const unknown = names.find((name) => !(name in TARGETS));
  if (unknown) throw new Error(`${unknown} is none of: ${Object.keys(TARGETS).join(", ")}.`);
  console.log(`Seed ${values.seed}, ${values.seconds} s for each of ${names.join(", ")}.`);
  const results = {};
  const waiting = names.values();
  const lane = async () => {
    for (const name of waiting) results[name] = await supervise(name);
  };
  await Promise.all(Array.from({ length: Number(values.jobs) }, lane));
  console.table(results);
  if (Object.values(results).some(({ fault }) => fault > 0)) process.exitCode = 1;
}

void (values.folder
  ? fuzzOne(positionals[0], values.folder)
  : fuzzAll(positionals.length ? positionals : Object.keys(TARGETS)));
