import { expect, test } from "vitest";
import { cliJson } from "../support/cli";
import { judge } from "../support/python";
import { sharedPath } from "../support/shared";

test("PIQA's accuracies are those of transformers", async () => {
  const model = sharedPath("models/TinyStories-656K");
  const [questions, labels] = ["text/piqa-valid.jsonl", "text/piqa-valid-labels.lst"].map((file) =>
    sharedPath(file),
  );
  const ours = await cliJson("eval", model, "--data", questions, "--choices", "--samples", 200);
  expect(ours).toMatchObject(await judge("choices.py", { model, questions, labels, count: 200 }));
});
