import fc from "fast-check";
import { expect, it } from "vitest";
import { differenceOf } from "../../../src/extension/recipes/difference";

it("is only what changed", () => {
  expect(differenceOf("a: [x]\nb: 1\n", "a: [x, y]\nb: 1\n")).toEqual({ start: 5, end: 5, text: ", y" });
});

it("turns one text into the other, and never cuts a line end in two", () => {
  const text = fc.array(fc.constantFrom("a", "b", "\r\n")).map((parts) => parts.join(""));
  fc.assert(
    fc.property(text, text, (before, after) => {
      const change = differenceOf(before, after);
      expect(before.slice(0, change.start) + change.text + before.slice(change.end)).toBe(after);
      expect([before[change.start], before[change.end]]).not.toContain("\n");
    }),
    { seed: 1 },
  );
});
