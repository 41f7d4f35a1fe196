import { groupBy, range, total } from "../core/collections";
import { UserError } from "../core/errors";
import { numbersOf, tensorOf } from "../core/tensor";
import { inMemory, type Tokenizer } from "../data/dataset";
import type { Question } from "../data/text/questions";
import { predict, type PredictOptions } from "./predictions";
import { requireFiniteLoss, type Score, tokenLosses } from "./quality";

/** Sequences are padded to a multiple of this, so that few graphs serve them all. Padding on the right changes nothing. */
const LENGTH_STEP = 16;

/** A prompt and one choice. The choice's tokens begin at `start`. */
interface Sequence {
  ids: number[];
  start: number;
  loss: number;
}

/** A question is answered by the choice that the model finds likeliest after the prompt. */
export async function scoreChoices(
  { model, runtime, onProgress }: Omit<PredictOptions, "data">,
  questions: readonly Question[],
): Promise<Required<Pick<Score, "accuracy" | "normalizedAccuracy">>> {
  const tokenizer = await model.tokenizer();
  const context = model.modality.kind === "text" ? model.modality.contextLength : 0;
  const sequences = questions.map((question) =>
    question.choices.map((choice) => sequenceOf(tokenizer, question, choice, context)),
  );
  const paddedLength = ({ ids }: Sequence) =>
    Math.min(context, LENGTH_STEP * Math.ceil(ids.length / LENGTH_STEP));
  const tokens = total(sequences.flat().map(paddedLength));

  let done = 0;
  for (const [length, group] of groupBy(sequences.flat(), paddedLength)) {
    const padded = group.flatMap(({ ids }) => range(length).map((at) => ids[at] ?? 0));
    const data = inMemory({ inputs: { input_ids: tensorOf("int32", [group.length, length], padded) } });
    const progress = (share: number) => onProgress?.((done + share * padded.length) / tokens);
    let position = 0;
    for await (const { losses } of predict({ model, data, runtime, onProgress: progress }, tokenLosses)) {
      for (const loss of numbersOf(losses!)) {
        const sequence = group[Math.floor(position / length)]!;
        const predicted = (position++ % length) + 1;
        if (predicted >= sequence.start && predicted < sequence.ids.length)
          sequence.loss += requireFiniteLoss(loss);
      }
    }
    done += padded.length;
  }

  const accuracyBy = (divisor: (choice: string) => number) =>
    questions.filter(({ choices, answer }, index) => {
      const losses = sequences[index]!.map(({ loss }, at) => loss / divisor(choices[at]!));
      return losses.indexOf(Math.min(...losses)) === answer;
    }).length / questions.length;
  return { accuracy: accuracyBy(() => 1), normalizedAccuracy: accuracyBy((choice) => [...choice].length) };
}

/** One that is too long loses the start of its prompt. */
function sequenceOf(tokenizer: Tokenizer, { prompt, place }: Question, choice: string, context: number) {
  // Only the special tokens that lead a text belong here: an end-of-text token would stand before the choice.
  const [bare, marked] = [false, true].map((specialTokens) => tokenizer.encode(prompt, { specialTokens }));
  const leading = marked!.slice(0, Math.max(0, marked!.indexOf(bare![0]!)));
  const ids = [...leading, ...tokenizer.encode(`${prompt} ${choice}`, { specialTokens: false })];
  const cut = Math.max(0, ids.length - context);
  const start = leading.length + bare!.length - cut;
  if (start >= 1) return { ids: ids.slice(cut), start, loss: 0 };
  throw new UserError({
    problem: `A choice at ${place} is longer than the model's context of ${context} tokens.`,
    fix: "Leave that question out, or take only those before it (--samples).",
  });
}
