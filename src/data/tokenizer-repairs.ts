import { isObject, type JsonObject } from "../formats/json";

// Where the JavaScript tokenizers library departs from the Rust one, a step is restated so that they agree.

/** The ideographs that need two UTF-16 units. */
const RARE_IDEOGRAPHS = "[\u{20000}-\u{2A6DF}\u{2A700}-\u{2B81F}\u{2B920}-\u{2CEAF}\u{2F800}-\u{2FA1F}]";

function repairedStep(step: unknown): unknown {
  if (!isObject(step)) return step;
  for (const key of ["normalizers", "pretokenizers"]) {
    const inner = step[key];
    if (Array.isArray(inner)) return { ...step, [key]: inner.map(repairedStep) };
  }
  if (step.type === "Digits") {
    // It would miss numerals other than 0 to 9.
    const pattern = { Regex: step.individual_digits ? "\\p{N}" : "\\p{N}+" };
    return { type: "Split", pattern, behavior: "Isolated", invert: false };
  }
  if (step.type === "BertNormalizer" && step.handle_chinese_chars) {
    const spaced = { type: "Replace", pattern: { Regex: RARE_IDEOGRAPHS }, content: " $& " };
    return { type: "Sequence", normalizers: [spaced, step] };
  }
  return step;
}

export const repaired = (definition: JsonObject): JsonObject => ({
  added_tokens: [],
  ...definition,
  normalizer: repairedStep(definition.normalizer),
  pre_tokenizer: repairedStep(definition.pre_tokenizer),
});
