import { expect, it } from "vitest";
import { markdownOf } from "../../../src/extension/documents/markdown";

it("lays out a title, paragraphs and a table", () => {
  const table = [
    ["Layer", "Count"],
    ["q_proj", "6"],
  ];
  expect(markdownOf({ title: "hidden_size", paragraphs: ["One.", "Two."], table })).toBe(
    "**hidden_size**\n\nOne.\n\nTwo.\n\n| Layer | &emsp;Count |\n| :-- | --: |\n| q_proj | &emsp;6 |",
  );
});

it("keeps markup as text, everywhere", () => {
  const markup = "<b>[a](command:x) | ![i](https://example.com) www.example.com\n# `c`";
  const markdown = markdownOf({ title: markup, paragraphs: [markup], table: [[markup], [markup]] });
  expect(markdown).not.toMatch(/(?<!\\)[<[`#!]|:\/\/|www\./);
  expect(markdown.match(/(?<!\\)\|/g)).toHaveLength(6);
});
