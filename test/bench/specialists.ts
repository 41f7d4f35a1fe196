// One MOSP run on SmolLM2-135M, with WikiText-2 and GSM8K, and its base and specialists scored on unseen text of each kind.
import path from "node:path";
import { perplexityOf } from "./contest";
import { publishTable, realData, scratch, smolLm2Folder, sparselens, splitText } from "./support";

async function main() {
  const model = await smolLm2Folder();
  const [sums, otherSums] = splitText("text/gsm8k-test.jsonl", "\n");
  const calibration = [realData("text/wiki.valid.raw"), sums].flatMap((file) => ["--calibration", file]);
  const tests = [realData("text/wiki.test.raw"), otherSums];
  const base = path.join(scratch, "base");
  const how = ["--method", "mosp", "--sparsity", 0.5, "--samples", 128, "--seq-len", 128];
  await sparselens("prune", model, how, calibration, "--out", base);

  const rows = [["Model", "WikiText-2", "GSM8K"]];
  async function addRow(title, folder) {
    const scores = [];
    for (const test of tests)
      scores.push(await perplexityOf(folder, { test, testSamples: 16, seqLen: 128 }, 2));
    rows.push([title, ...scores.map((perplexity) => perplexity.toFixed(2))]);
  }
  await addRow("Base", base);
  for (const [title, preference] of Object.entries({ "WikiText-2": "1,0", GSM8K: "0,1" })) {
    const out = path.join(scratch, title);
    await sparselens(
      "prune",
      base,
      "--method",
      "mosp-blend",
      "--set",
      `preference=${preference}`,
      "--out",
      out,
    );
    await addRow(`${title} specialist`, out);
  }
  publishTable("specialists", rows);
}

void main();
