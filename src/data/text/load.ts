import { UserError } from "../../core/errors";
import type { Reporter } from "../../core/reporter";
import { allocate, type Tensor, tensorOf } from "../../core/tensor";
import type { Modality, Model } from "../../models/model";
import { type DataOptions, type Dataset, inMemory } from "../dataset";
import type { Sampling } from "../sampling";
import { readDocument, readSamples } from "./samples";
import { leadingWindows, randomWindows } from "./windows";

type TextModality = Extract<Modality, { kind: "text" }>;

interface TextRequest {
  model: Model;
  modality: TextModality;
  options: DataOptions;
  sampling: Sampling;
  reporter: Reporter;
}

/** A dataset for each file, all of one length. */
export async function loadText(request: TextRequest): Promise<{ byFile: Dataset[]; seqLen: number }> {
  const { model, modality, options, sampling } = request;
  // Memory grows with the length, so a long context is not the default.
  const seqLen = options.seqLen ?? Math.min(modality.contextLength, sampling.random ? 512 : 2048);
  if (!Number.isInteger(seqLen) || seqLen < 2 || seqLen > modality.contextLength) {
    throw new UserError({
      problem: `The sequence length is ${seqLen}, and this model reads from 2 to ${modality.contextLength} tokens.`,
      fix: "Choose a whole number in that range.",
    });
  }
  const byFile = await (model.task === "causal-lm" ? loadWindows : loadRows)(request, seqLen);
  return { byFile, seqLen };
}

async function loadWindows({ model, modality, options, sampling, reporter }: TextRequest, seqLen: number) {
  const tokenizer = await model.tokenizer();
  const parts = await sampling.fromEachFile(async (file, count) => {
    const text = await readDocument(file, { options, purpose: sampling.purpose, tokenizer, reporter });
    const windows = sampling.random
      ? randomWindows(tokenizer, text, seqLen, count, sampling.random)
      : leadingWindows(tokenizer, text, seqLen, count);
    if (windows.length) return windows;
    throw new UserError({
      problem: `${file} has ${tokenizer.encode(text).length} tokens, too few for one window of ${seqLen}.`,
      fix: "Use a longer text, or a shorter sequence length.",
    });
  });
  return parts.map((windows) => inMemory({ inputs: inputsOf(modality, seqLen, tokenizer.padId, windows) }));
}

async function loadRows({ model, modality, options, sampling, reporter }: TextRequest, seqLen: number) {
  const tokenizer = await model.tokenizer();
  const classes = model.task === "classification" ? model.labels : undefined;
  const parts = await sampling.fromEachFile(async (file, count) => {
    const samples = await readSamples(file, classes, {
      options,
      purpose: sampling.purpose,
      tokenizer,
      reporter,
    });
    return sampling.choose(samples.length, count).map((index) => ({
      label: samples[index]!.label,
      ...tokenizer.encodeRow(samples[index]!.texts, seqLen),
    }));
  });
  const longest = parts.flat().reduce((most, { ids }) => Math.max(most, ids.length), 0);
  return parts.map((rows) => {
    const ids = rows.map((row) => row.ids);
    const types = rows.map((row) => row.typeIds);
    const labels = rows.flatMap(({ label }) => label ?? []);
    return inMemory({
      inputs: inputsOf(modality, longest, tokenizer.padId, ids, types),
      labels: labels.length ? tensorOf("int32", [labels.length], labels) : undefined,
    });
  });
}

/** The inputs that the model takes, padded on the right to one length. */
function inputsOf(
  { inputs, vocabularySize }: TextModality,
  length: number,
  padId: number,
  ids: number[][],
  types: number[][] = [],
): Record<string, Tensor<"int32">> {
  const stacked = (rows: number[][], padding = 0) => {
    const result = allocate("int32", [ids.length, length]);
    result.data.fill(padding);
    rows.forEach((row, index) => result.data.set(row, index * length));
    return result;
  };
  const tokens = stacked(ids, padId);
  const stranger = tokens.data.find((id) => id >= vocabularySize);
  if (stranger !== undefined) {
    throw new UserError({
      problem: `The tokenizer gave the id ${stranger}, but the model's vocabulary has ${vocabularySize} entries.`,
      fix: "Use the tokenizer that came with this model.",
    });
  }
  return {
    input_ids: tokens,
    ...(inputs.includes("attention_mask") && { attention_mask: stacked(ids.map((row) => row.map(() => 1))) }),
    ...(inputs.includes("token_type_ids") && { token_type_ids: stacked(types) }),
  };
}
