// What the pruning benchmarks share: the models with their data, and one measured run of us or of the peer.
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import path from "node:path";
import { range } from "../../src/core/collections";
import { silent } from "../../src/core/reporter";
import { numbersOf, rowsOf } from "../../src/core/tensor";
import { loadData } from "../../src/data/load";
import { openModel } from "../../src/models/open";
import { pythonPath } from "../support/python";
import { measure, realData, scratch, smolLm2Folder, sparselens, splitText, targetFlags } from "./support";

export const smolLm2 = async () => ({
  name: "SmolLM2-135M",
  model: await smolLm2Folder(),
  calibration: realData("text/wiki.valid.raw"),
  test: realData("text/wiki.test.raw"),
  samples: 32,
  testSamples: 16,
  seqLen: 512,
});

export function storyModels() {
  const [calibration, test] = splitText("text/tinystories.txt", "<|endoftext|>\n");
  const data = { calibration, test, samples: 128, testSamples: 128, seqLen: 128 };
  return [
    { name: "TinyStories-656K", model: realData("models/TinyStories-656K"), ...data },
    { name: "stories260K", model: realData("models/stories260K/stories260K.gguf"), ...data },
  ];
}

export async function perplexityOf(model, { test, testSamples, seqLen }, threads) {
  const data = ["--data", test, "--samples", testSamples, "--seq-len", seqLen];
  return (await sparselens("eval", model, data, "--threads", threads)).json.perplexity;
}

/** Measures `write(out)`, then scores its output and frees the disk. */
async function scored(subject, threads, write) {
  const folder = mkdtempSync(path.join(scratch, "run-"));
  const out = path.join(folder, subject.model.endsWith(".gguf") ? "pruned.gguf" : "pruned");
  const { seconds, cpuSeconds, bytes } = await write(out);
  const { sparsity } = (await sparselens("inspect", out)).json;
  const perplexity = await perplexityOf(out, subject, threads);
  rmSync(folder, { recursive: true });
  return { seconds, cpuSeconds, bytes, sparsity, perplexity };
}

/** `method` is an id, perhaps followed by flags. */
export function runOurs(subject, method, target, threads) {
  const { model, calibration, samples, seqLen } = subject;
  const data =
    method === "magnitude" ? [] : ["--calibration", calibration, "--samples", samples, "--seq-len", seqLen];
  const flags = ["--method", ...method.split(" "), ...targetFlags(target), ...data, "--threads", threads];
  return scored(subject, threads, (out) => sparselens("prune", model, flags, "--out", out));
}

export function peerEnv(threads) {
  // These two hold OpenBLAS to older kernels on some machines, which would be unfair to the peer.
  const { OPENBLAS_CORETYPE: _type, OPENBLAS_L2_SIZE: _size, ...env } = process.env;
  return { ...env, HF_HUB_OFFLINE: "1", OMP_NUM_THREADS: String(threads) };
}

/** llm-compressor, on the very windows that SparseLens draws. */
export async function runPeer(subject, method, target, threads, dtype = "float32") {
  const { model, calibration, samples, seqLen } = subject;
  const { data } = await loadData(
    await openModel(model),
    { files: [calibration], samples, seqLen },
    "calibration",
    silent,
  );
  const { input_ids } = (await data.take(range(samples))).inputs;
  const windows = JSON.stringify(range(samples).map((row) => numbersOf(rowsOf(input_ids, row, row + 1))));
  return scored(subject, threads, (out) => {
    writeFileSync(`${out}.json`, windows);
    const args = [path.join(__dirname, "peer.py"), model, `${out}.json`, method, target, out, dtype];
    return measure(pythonPath(), args, peerEnv(threads));
  });
}
