import { expect, test } from "vitest";
import { tempFolder } from "../support/shared";
import { trials } from "./fuzz";
import { TARGETS } from "./targets";

const TRIALS = 60;

test.each(Object.keys(TARGETS))("damaged %s files are read or refused, and nothing else", async (name) => {
  const outcomes = [];
  for await (const { outcome, error, file, input } of trials(TARGETS[name], tempFolder(), 1)) {
    if (outcome === "fault")
      throw new Error(`${file}, in base64: ${input.toString("base64")}`, { cause: error });
    if (outcomes.push(outcome) === TRIALS) break;
  }
  expect(outcomes).toContain("read");
  expect(outcomes).toContain("refused");
});
