import { messageOf } from "../../core/errors";
import { describeOption, type Option, type OptionValue, resolveOptions } from "../../methods/options";
import { enter, pick, type Position, untilBack } from "../ui/pick";
import type { Draft } from "./draft";
import { timeChoices, typedTime } from "./time";

/** The options that the review gives a row of their own. */
const FEATURED = ["minutes", "units", "repair"];

export const hasOption = ({ method }: Draft, name: string): boolean => Object.hasOwn(method.options, name);

export const valueOf = ({ method, options }: Draft, name: string): OptionValue =>
  options[name] ?? method.options[name]!.default;

export const otherOptions = ({ method }: Draft): string[] =>
  Object.keys(method.options).filter((name) => !FEATURED.includes(name));

export const describeOptions = (draft: Draft): string =>
  otherOptions(draft)
    .flatMap((name) => (name in draft.options ? `${name} = ${draft.options[name]}` : []))
    .join(", ") || "defaults";

export async function askTime(draft: Draft, position: Position): Promise<void> {
  draft.options.minutes = await pick({
    ...position,
    placeholder: "Choose how long to take, or type the minutes. More time gives a better model",
    choices: timeChoices(Number(valueOf(draft, "minutes"))),
    typed: typedTime,
  });
}

export async function editOption(draft: Draft, name: string): Promise<void> {
  const { method } = draft;
  const parse = (text: string) => resolveOptions(method, { [name]: text })[name]!;
  draft.options[name] = parse(
    await askValue(name, method.options[name]!, String(valueOf(draft, name)), parse),
  );
}

/** Changes one of the options that have no row of their own. */
export async function editOptions(draft: Draft): Promise<void> {
  const { method } = draft;
  const choices = otherOptions(draft).map((name) => ({
    label: name,
    description: String(valueOf(draft, name)),
    detail: method.options[name]!.help,
    value: name,
  }));
  for (let answered = false; !answered;) {
    const name = await pick({
      title: `${method.title} Options`,
      canGoBack: true,
      placeholder: "Choose an option",
      choices,
    });
    answered = await untilBack(() => editOption(draft, name));
  }
}

function askValue(
  name: string,
  option: Option,
  current: string,
  parse: (text: string) => unknown,
): Promise<string> {
  const position = { title: name, canGoBack: true };
  const listed =
    typeof option.default === "boolean" ? ["true", "false"] : "choices" in option && option.choices;
  if (listed) {
    const choices = listed.map((value) => ({ label: value, picked: value === current, value }));
    return pick({ ...position, placeholder: option.help, choices });
  }
  const objection = (text: string) => {
    try {
      return void parse(text);
    } catch (error) {
      return messageOf(error);
    }
  };
  return enter({
    ...position,
    prompt: `${option.help} Give ${describeOption(option)}.`,
    value: current,
    objection,
  });
}
