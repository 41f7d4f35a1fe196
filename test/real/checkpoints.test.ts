import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { range, total } from "../../src/core/collections";
import { silent } from "../../src/core/reporter";
import { tensorOf } from "../../src/core/tensor";
import { loadData } from "../../src/data/load";
import { openCheckpoint } from "../../src/models/checkpoint/open";
import { openModel } from "../../src/models/open";
import { expectRefusal, saved } from "../support/checkpoints";
import { testRuntime } from "../support/numerics";
import { sharedPath } from "../support/shared";
import { runModel } from "../support/tiny-models";

const runtime = await testRuntime();
const STORIES = sharedPath("text/tinystories.txt");
const MODELS = [
  { name: "stories260K/stories260K.gguf", ids: [1, 403, 407, 261, 378], tokens: 16_247, perplexity: "3.451" },
  { name: "TinyStories-656K", ids: [1, 80, 147, 201, 282, 57], tokens: 7467, perplexity: "16.47" },
];

/** The loss of each predicted token in the first 50 stories, each alone and cut to 512 tokens. */
async function storyLosses(model) {
  const tokenizer = await model.tokenizer();
  const stories = readFileSync(STORIES, "utf8").split("<|endoftext|>", 50);
  const rows = stories.map((story) => tokenizer.encode(story.trim()).slice(0, 512));
  const length = Math.max(...rows.map((ids) => ids.length));
  const { vocabularySize } = model.modality;
  const losses = [];
  for (let start = 0; start < rows.length; start += 10) {
    const batch = rows.slice(start, start + 10);
    // Padding on the right cannot reach the tokens before it.
    const padded = batch.flatMap((ids) => range(length).map((at) => ids[at] ?? 0));
    const { logits } = await runModel(runtime, model, { input_ids: tensorOf("int32", [10, length], padded) });
    for (const [row, ids] of batch.entries()) {
      for (const [at, next] of ids.slice(1).entries()) {
        const scores = logits.data.subarray((row * length + at) * vocabularySize).subarray(0, vocabularySize);
        let sum = 0;
        for (let id = 0; id < vocabularySize; id++) sum += Math.exp(scores[id]);
        losses.push(Math.log(sum) - scores[next]);
      }
    }
  }
  return losses;
}

test.each(MODELS)(
  "$name gives its published ids and perplexity",
  async ({ name, ids, tokens, perplexity }) => {
    const model = await openModel(sharedPath("models", name));
    expect((await model.tokenizer()).encode("Once upon a time")).toEqual(ids);
    const losses = await storyLosses(model);
    expect(losses.length).toBe(tokens);
    expect(Math.exp(total(losses) / tokens).toPrecision(4)).toBe(perplexity);
  },
);

test.each(MODELS)("$name keeps its token ids in the other format", async ({ name }) => {
  const original = await openCheckpoint(sharedPath("models", name));
  const converted = await openCheckpoint(await saved(original, original.format === "hf" ? "gguf" : "hf"));
  const text = readFileSync(STORIES, "utf8").slice(0, 5000);
  expect((await converted.tokenizer()).encode(text)).toEqual((await original.tokenizer()).encode(text));
});

test.each(MODELS)("$name: the first windows are those of the whole text", async ({ name }) => {
  const model = await openModel(sharedPath("models", name));
  const whole = (await model.tokenizer()).encode(readFileSync(STORIES, "utf8").slice(0, 50_000));
  const { data } = await loadData(model, { files: [STORIES], samples: 3, seqLen: 200 }, "evaluation", silent);
  expect([...(await data.take([0, 1, 2])).inputs.input_ids.data]).toEqual(whole.slice(0, 600));
});

test("GSM8K's question and answer are joined", async () => {
  const model = await openModel(sharedPath("models/stories260K/stories260K.gguf"));
  const file = sharedPath("text/gsm8k-test.jsonl");
  const { data } = await loadData(model, { files: [file], samples: 1, seqLen: 512 }, "evaluation", silent);
  const { question, answer } = JSON.parse(readFileSync(file, "utf8").split("\n", 1)[0]);
  const text = (await model.tokenizer()).decode([...(await data.take([0])).inputs.input_ids.data]);
  expect(text).toContain(`${question}\n${answer}\n\n`);
});

test("a real index whose shards were not downloaded names the first", () =>
  expectRefusal(
    () => openCheckpoint(sharedPath("configs/devstral-small-2507")),
    /model-00001-of-.* is missing/,
  ));
