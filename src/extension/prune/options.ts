import { messageOf } from "../../core/errors";
import { describeOption, type Option, type OptionValue, resolveOptions } from "../../methods/options";
import { enter, pick, untilBack } from "../ui/pick";
import type { Draft } from "./draft";

export const describeOptions = ({ options }: Draft): string =>
  Object.entries(options)
    .map(([name, value]) => `${name} = ${value}`)
    .join(", ") || "defaults";

/** Changes one of the method's options. `inEffect` holds their values once defaults and presets are applied. */
export async function editOptions(
  draft: Draft,
  inEffect: Record<string, OptionValue> = draft.options,
): Promise<void> {
  const { method } = draft;
  const valueOf = (name: string) => inEffect[name] ?? method.options[name]!.default;
  const choices = Object.entries(method.options).map(([name, { help }]) => ({
    label: name,
    description: String(valueOf(name)),
    detail: help,
    value: name,
  }));
  for (let answered = false; !answered;) {
    const name = await pick({
      title: `${method.title} Options`,
      canGoBack: true,
      placeholder: "Choose an option",
      choices,
    });
    const parse = (text: string) => resolveOptions(method, { [name]: text })[name]!;
    answered = await untilBack(async () => {
      draft.options[name] = parse(await askValue(name, method.options[name]!, String(valueOf(name)), parse));
    });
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
