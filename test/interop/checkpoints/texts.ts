import { readFileSync } from "node:fs";
import { sharedPath } from "../../support/shared";

const excerpt = (name) => readFileSync(sharedPath("text", name), "utf8").slice(2000, 2600);

/** Real prose, and what tokenizers tend to disagree on. */
export const TEXTS = [
  ...["wiki.test.raw", "tinystories.txt", "tinyshakespeare.txt", "gsm8k-test.jsonl"].map(excerpt),
  "  two leading spaces,\ttabs\n\n\nand a trailing one ",
  "I'M sure they'LL say it's 1234567.89 or ½ of x² in Ⅳ and ٣٤  ٥",
  "naïve café, cafe\u0301, Straße, ПРИВЕТ мир, 日本語のテキスト, 한국어, हिन्दी",
  "emoji 👩‍👩‍👧 🎉🎉 and 𠀋𠀌 a\u00a0no-break\u2003space",
  "def f(x):\n    return {'a': x ** 2}  # __proto__ constructor\n",
  "<|im_start|>user\nHi<|im_end|> [SEP] <|start_story|>Once <|endoftext|>",
];
