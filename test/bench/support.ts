import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { availableParallelism, cpus, tmpdir } from "node:os";
import path from "node:path";
import { total } from "../../src/core/collections";
import { smolLm2Path } from "../support/python";

export const ROOT = path.resolve(__dirname, "../..");
export const MACHINE = `${availableParallelism()} cores of ${cpus()[0].model.trim()}, Node ${process.versions.node}`;

export const scratch = mkdtempSync(path.join(tmpdir(), "sparselens-bench-"));
process.on("exit", () => rmSync(scratch, { recursive: true, force: true }));

export function realData(relative) {
  const file = path.resolve(ROOT, "../shared/data", relative);
  if (!existsSync(file)) throw new Error(`${file} is missing. The benchmarks need ../shared/data.`);
  return file;
}

/** Files of the first three quarters of a text's items and of the rest, for calibrating and for testing. */
export function splitText(relative, separator) {
  const items = readFileSync(realData(relative), "utf8").split(separator);
  const cut = Math.floor(0.75 * items.length);
  return [items.slice(0, cut), items.slice(cut)].map((part, index) => {
    const file = path.join(scratch, `${index}-${path.basename(relative)}`);
    writeFileSync(file, part.join("\n"));
    return file;
  });
}

const TICKS_PER_SECOND = 100;

/** Notes the peak resident memory and the CPU time of a process and each of its descendants. Linux only. */
function noteUsage(pid, usage) {
  try {
    const read = (name) => readFileSync(`/proc/${pid}/${name}`, "utf8");
    const [user, system] = read("stat").split(") ").at(-1).split(" ").slice(11, 13).map(Number);
    const bytes = 1024 * Number(/VmHWM:\s+(\d+)/.exec(read("status"))[1]);
    usage.set(pid, { bytes, cpuSeconds: (user + system) / TICKS_PER_SECOND });
    for (const child of read(`task/${pid}/children`).match(/\d+/g) ?? []) noteUsage(Number(child), usage);
  } catch {
    // It has just ended.
  }
}

/** Runs a command, and measures its whole life: start-up, loading and saving included. */
export async function measure(command, args, env = process.env) {
  const started = performance.now();
  const child = spawn(command, args.map(String), { env });
  const output = { stdout: "", stderr: "" };
  for (const stream of ["stdout", "stderr"]) child[stream].on("data", (chunk) => (output[stream] += chunk));
  const usage = new Map();
  const watch = setInterval(() => noteUsage(child.pid, usage), 100);
  const [code] = await once(child, "close");
  clearInterval(watch);
  if (code !== 0) throw new Error(`${command} ${args.join(" ")} failed:\n${output.stderr.slice(-4000)}`);
  const summed = (field) => total([...usage.values()].map((own) => own[field]));
  const seconds = (performance.now() - started) / 1000;
  return { seconds, cpuSeconds: summed("cpuSeconds"), bytes: summed("bytes"), stdout: output.stdout };
}

export async function sparselens(...args) {
  const measured = await measure(process.execPath, [
    path.join(ROOT, "dist/cli.js"),
    ...args.flat(),
    "--json",
  ]);
  return { ...measured, json: JSON.parse(measured.stdout) };
}

/** SmolLM2-135M as a float32 Hugging Face folder, which the peers read too. */
export async function smolLm2Folder() {
  const folder = path.join(scratch, "SmolLM2-135M");
  if (!existsSync(folder)) await sparselens("export", smolLm2Path(), "--format", "hf", "--out", folder);
  return folder;
}

export const targetFlags = (target) => [target.includes(":") ? "--pattern" : "--sparsity", target];

export const markdownTable = ([header, ...rows]) =>
  [header, header.map(() => "---"), ...rows].map((cells) => `| ${cells.join(" | ")} |`).join("\n");

/** Prints a table, and puts it between `<!-- name -->` and `<!-- /name -->` on the docs page that has them. */
export function publishTable(name, rows) {
  const table = markdownTable(rows);
  console.log(`\n${table}\n\nMeasured on ${MACHINE}.`);
  const section = new RegExp(`(<!-- ${name} -->)[^]*?(<!-- /${name} -->)`);
  const page = readdirSync(path.join(ROOT, "docs"))
    .map((file) => path.join(ROOT, "docs", file))
    .find((file) => file.endsWith(".md") && section.test(readFileSync(file, "utf8")));
  if (!page) throw new Error(`No page in docs has a place for the table "${name}".`);
  writeFileSync(
    page,
    readFileSync(page, "utf8").replace(section, (_, start, end) => `${start}\n\n${table}\n\n${end}`),
  );
}
