import { UserError } from "../../core/errors";
import { statOrNothing } from "../../core/files";
import { plural } from "../../core/humanize";
import { type Reporter, silent } from "../../core/reporter";
import { isObject } from "../../formats/json";
import { readText } from "../../formats/text";
import type { DataOptions } from "../dataset";
import { findColumn, requireColumn } from "./columns";
import { readContents, readTable } from "./contents";
import { textKindOf } from "./files";
import { plainName, type Row, type Table } from "./table";

export interface Question {
  /** For errors, such as "line 7". */
  place: string;
  prompt: string;
  choices: string[];
  /** From 0. */
  answer: number;
}

/** These are asked. The others are continued. */
const ASKED = ["question", "goal", "query"];
const PROMPTS = [...ASKED, "ctx", "prompt", "context"];
const LISTS = ["choices", "endings", "options"];
const NUMBERED = /^(sol|choice|option|ending)[ _]?\d$|^[a-h]$/;
const ANSWERS = ["label", "answer", "answerKey", "gold"];

const reading = (reporter: Reporter) =>
  ({ purpose: "evaluation", usualColumns: [...PROMPTS, ...ANSWERS], reporter }) as const;

/** The first `samples` questions of a table. Their answers are in it, or in a file with one a line. */
export async function readQuestions(
  options: DataOptions,
  labels: string | undefined,
  reporter: Reporter,
): Promise<Question[]> {
  return questionsOf(await readTable(options.files[0]!, reading(reporter)), options, labels);
}

/** The same, only if the data plainly holds questions with choices. If they cannot be scored, a warning says why. */
export async function findQuestions(options: DataOptions, reporter: Reporter) {
  const file = options.files[0]!;
  if (options.textColumns?.length || (textKindOf(file) ?? "plain") === "plain") return undefined;
  const table = await readContents(file, reading(silent));
  if (typeof table === "string" || !findColumn(table, PROMPTS) || !choiceColumns(table)) return undefined;
  try {
    return await questionsOf(table, options);
  } catch (error) {
    if (!(error instanceof UserError)) throw error;
    return void reporter.warn(`The data is not scored as multiple choice. ${error.problem} ${error.fix}`);
  }
}

function choiceColumns(table: Table): string[] | undefined {
  const list = findColumn(table, LISTS);
  const numbered = table.columns.filter((column) => NUMBERED.test(plainName(column))).sort();
  return list ? [list] : numbered.length > 1 ? numbered : undefined;
}

async function questionsOf(table: Table, options: DataOptions, labels?: string): Promise<Question[]> {
  const named = options.textColumns?.[0];
  const promptColumn = named ? requireColumn(table, named) : findColumn(table, PROMPTS);
  const columns = choiceColumns(table);
  if (!promptColumn || !columns) {
    throw new UserError({
      problem: `${table.file} has no ${columns ? "question" : "choices"} among: ${table.columns.join(", ")}.`,
      fix: 'Write each row as {"question": "...", "choices": ["...", "..."], "answer": 0}.',
    });
  }
  const answers = await answersOf(table, options, labels);
  return table.rows.slice(0, options.samples).map((row, index) => {
    const fault = (problem: string, fix: string) =>
      new UserError({ problem: `In ${table.file}, ${row.place} ${problem}.`, fix });
    const text = row.fields[promptColumn];
    const { choices, keys } = choicesOf(row, columns);
    if (typeof text !== "string" || !text.trim() || choices.length < 2 || choices.includes(""))
      throw fault("lacks its question or a choice", "Give each question two choices or more, all as text.");
    const answer = indexOfAnswer(answers[index], choices, keys);
    if (answer === undefined) {
      throw fault(
        `has the answer ${JSON.stringify(answers[index] ?? null)}, which is none of its ${choices.length} choices`,
        "Give the choice's number from 0, its letter, or its text.",
      );
    }
    const prompt = ASKED.includes(plainName(promptColumn)) ? `Question: ${text}\nAnswer:` : text.trimEnd();
    return { place: row.place, prompt, choices, answer };
  });
}

/** ARC's choices are an object of two lists, `text` and `label`. */
function choicesOf({ fields }: Row, columns: readonly string[]): { choices: string[]; keys?: string[] } {
  const given = columns.length > 1 ? columns.map((column) => fields[column]) : fields[columns[0]!];
  const texts = (values: unknown) =>
    Array.isArray(values)
      ? values.map((value) => (typeof value === "object" ? "" : String(value ?? "")))
      : [];
  return isObject(given)
    ? { choices: texts(given.text), keys: texts(given.label) }
    : { choices: texts(given) };
}

function indexOfAnswer(given: unknown, choices: string[], keys: string[] = []): number | undefined {
  const text = typeof given === "string" || typeof given === "number" ? String(given).trim() : "";
  const readings = [
    keys.indexOf(text),
    /^\d+$/.test(text) ? Number(text) : -1,
    /^[A-Z]$/.test(text) ? text.charCodeAt(0) - 65 : -1,
    choices.indexOf(text),
  ];
  return readings.find((index) => index >= 0 && index < choices.length);
}

async function answersOf(table: Table, { labelColumn }: DataOptions, labels?: string): Promise<unknown[]> {
  const column = labelColumn ? requireColumn(table, labelColumn) : findColumn(table, ANSWERS);
  if (column && !labels) return table.rows.map(({ fields }) => fields[column]);
  // PIQA's own layout.
  const file = labels ?? table.file.replace(/(\.\w+)?(\.gz)?$/, "-labels.lst");
  if (!(await statOrNothing(file))) {
    throw new UserError({
      problem: labels ? `${labels} does not exist.` : `${table.file} has no answers.`,
      fix: "Name their column (--label-column), or a file with one a line (--labels).",
    });
  }
  const lines = readText(file)
    .split("\n")
    .filter((line) => line.trim());
  if (lines.length === table.rows.length) return lines;
  throw new UserError({
    problem: `${file} has ${plural(lines.length, "answer")}, but ${table.file} has ${plural(table.rows.length, "question")}.`,
    fix: "Give one answer a line, in the questions' order.",
  });
}
