import { writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { silent } from "../../src/core/reporter";
import { readQuestions } from "../../src/data/text/questions";
import { evaluate } from "../../src/jobs/evaluate";
import { silentJob } from "../../src/jobs/context";
import { fileOf } from "../support/checkpoints";
import { SAMPLE } from "../support/cli";

const jsonl = (...rows) => fileOf("quiz.jsonl", rows.map((row) => JSON.stringify(row)).join("\n"));
const read = (file, labels?) => readQuestions({ files: [file] }, labels, silent);
const question = { question: "Which?", choices: ["red", "blue"] };

test.for([
  { ...question, answer: 1 },
  { ...question, answer: "B" },
  { ...question, answer: "blue" },
  { ...question, answer: "b" },
  { ...question, answer: "１" },
  { ...question, answer: "1.00E+00" },
  { question: "Which?", choices: '["red", "blue"]', answer: 1 },
  { question: "Which?", A: "red", B: "blue", C: "", D: null, answer: 1 },
  { goal: "Which?", sol1: "red", sol2: "blue", label: "1" },
  { Question: "Which?", A: "red", B: "blue", Answer: "B" },
  { question: "Which?", choices: { text: ["red", "blue"], label: ["1", "2"] }, answerKey: "2" },
])("%j is read as the same question", async (row) => {
  expect(await read(jsonl(row))).toEqual([
    { place: "item 1", prompt: "Question: Which?\nAnswer:", choices: ["red", "blue"], answer: 1 },
  ]);
});

test("all the rows decide how answers are spelt, however few are asked", async () => {
  const first = (...rows) => readQuestions({ files: [jsonl(...rows)], samples: 1 }, undefined, silent);
  const sum = (answer) => ({ question: "How many?", choices: ["1", "2", "7"], answer });
  expect(await first(sum("2"), sum("7"))).toMatchObject([{ answer: 1 }]);
  expect(await first(sum("2"), sum("0"))).toMatchObject([{ answer: 2 }]);
  const fromOne = [1, 2].map((answer) => ({ ...question, answer }));
  await expect(first(...fromOne)).rejects.toThrow(/line 2 has the answer 2.* number from 0/s);
});

test("choices that are neither a list nor its JSON are refused", () =>
  expect(read(jsonl({ ...question, choices: "red; blue", answer: 0 }))).rejects.toThrow("not a list"));

test("answers may stand in a file of their own, which must fit", async () => {
  const file = jsonl(question, question);
  await expect(read(file)).rejects.toThrow("has no answers");
  writeFileSync(file.replace(".jsonl", "-labels.lst"), "\uFEFF1\r\n0\r\n");
  expect((await read(file)).map(({ answer }) => answer)).toEqual([1, 0]);
  await expect(read(file, fileOf("one.txt", "1"))).rejects.toThrow(/1 answer, but .* 2 questions/);
  await expect(read(jsonl({ ...question, answer: 2 }))).rejects.toThrow("item 1 has the answer 2");
  await expect(read(jsonl({ question: "Which?", choices: ["red", null], answer: 0 }))).rejects.toThrow(
    "lacks",
  );
});

test("a table of questions keeps its perplexity, and gains an accuracy", async () => {
  const row = { ctx: "It was a very long", endings: ["time", "qzx vjk wq"] };
  const data = { files: [jsonl(...[0, 0, 0, 1].map((label) => ({ ...row, label })))], seqLen: 8 };
  const request = { model: SAMPLE.model, data, resources: { device: "cpu", threads: 1 } };
  expect(await evaluate(request, silentJob)).toMatchObject({
    perplexity: expect.any(Number),
    accuracy: 0.75,
  });
  const alone = await evaluate({ ...request, choices: true }, silentJob);
  expect([alone.perplexity, alone.accuracy, alone.predictions]).toEqual([undefined, 0.75, 4]);
});
