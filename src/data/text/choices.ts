import { isObject } from "../../formats/json";
import type { Row } from "./table";

/** A question's choices, and their own names if they have any. */
interface Offer {
  choices: string[];
  keys?: string[];
}

const textsOf = (values: unknown): string[] =>
  Array.isArray(values) ? values.map((value) => (typeof value === "object" ? "" : String(value ?? ""))) : [];

/** From a column each, or from one that holds a list. Undefined if that one holds other text. */
export function offerOf({ fields }: Row, columns: readonly string[]): Offer | undefined {
  if (columns.length > 1) {
    // A question with fewer choices than the others leaves its last cells empty.
    const cells = textsOf(columns.map((column) => fields[column]));
    return { choices: cells.slice(0, cells.findLastIndex(Boolean) + 1) };
  }
  let given = fields[columns[0]!];
  try {
    if (typeof given === "string") given = JSON.parse(given);
  } catch {
    return undefined;
  }
  // ARC's choices are an object of two lists.
  return isObject(given)
    ? { choices: textsOf(given.text), keys: textsOf(given.label) }
    : { choices: textsOf(given) };
}

/** The ways to name a choice: by its key, its number from 0, its letter and its text. Each gives its index. */
const SPELLINGS: ((answer: string, offer: Offer) => number)[] = [
  (answer, { keys = [] }) => keys.map(plainText).indexOf(answer),
  (answer) => (answer && Number.isInteger(Number(answer)) ? Number(answer) : -1),
  (answer) => (/^[A-Z]$/i.test(answer) ? answer.toUpperCase().charCodeAt(0) - 65 : -1),
  (answer, { choices }) => choices.map(plainText).indexOf(answer),
];

const plainText = (value: unknown) =>
  typeof value === "string" || typeof value === "number" ? String(value).normalize("NFKC").trim() : "";

type Answered = Offer & { given: unknown };

/** Finds the choice that an answer names. "2" may be a number or a choice's text, so the spelling that fits most rows leads. */
export function answerReader(all: readonly Answered[]): (row: Answered) => number | undefined {
  const readers = SPELLINGS.map((spelling) => {
    const read = (row: Answered) => {
      const index = spelling(plainText(row.given), row);
      return index >= 0 && index < row.choices.length ? index : undefined;
    };
    return { read, fits: all.filter((row) => read(row) !== undefined).length };
  }).sort((a, b) => b.fits - a.fits);
  return (row) => readers.map(({ read }) => read(row)).find((index) => index !== undefined);
}
