import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { reference, REFERENCE_PATH } from "../../scripts/reference";

test("docs/reference.md is what `npm run docs` writes", () => {
  expect(readFileSync(REFERENCE_PATH, "utf8")).toBe(reference());
});
