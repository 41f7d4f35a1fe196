import { mapValues } from "../core/collections";
import { UserError } from "../core/errors";

export type OptionValue = number | boolean | string;

/** One option of a method, as plain data. Flags, the recipe schema and the reference derive from it. */
export type Option = { help: string } & (
  | { default: number; min?: number; max?: number; integer?: boolean }
  | { default: boolean }
  | { default: string; choices?: readonly string[] }
);

export type Options = Readonly<Record<string, Option>>;

type ValueOf<O extends Option> = O extends { choices: readonly (infer Choice)[] }
  ? Choice
  : O["default"] extends number
    ? number
    : O["default"] extends boolean
      ? boolean
      : O["default"] extends string
        ? string
        : OptionValue;

export type OptionValues<Declared extends Options = Options> = {
  readonly [Name in keyof Declared]: ValueOf<Declared[Name]>;
};

/** What an option accepts, in words. */
export function describeOption(option: Option): string {
  if (typeof option.default === "boolean") return "true or false";
  if (typeof option.default === "string")
    return "choices" in option ? `one of ${option.choices!.join(", ")}` : "text";
  const { min, max, integer } = option as Extract<Option, { default: number }>;
  const bounds = [min !== undefined && `at least ${min}`, max !== undefined && `at most ${max}`].filter(
    Boolean,
  );
  return [integer ? "a whole number" : "a number", ...bounds].join(", ");
}

/** The value in the option's own type, or undefined if it is not allowed. Flags arrive as text. */
function coerce(option: Option, given: OptionValue): OptionValue | undefined {
  const text = String(given).trim();
  if (typeof option.default === "boolean")
    return text === "true" ? true : text === "false" ? false : undefined;
  if (typeof option.default === "string")
    return "choices" in option && !option.choices!.includes(text) ? undefined : text;
  const { min = -Infinity, max = Infinity, integer } = option as Extract<Option, { default: number }>;
  const value = Number(text || Number.NaN);
  return Number.isFinite(value) && min <= value && value <= max && (!integer || Number.isInteger(value))
    ? value
    : undefined;
}

interface Configurable<Declared extends Options> {
  id: string;
  options: Declared;
  presets?: Record<string, Partial<Record<string, OptionValue>>>;
}

function presetOf({ id, presets = {} }: Configurable<Options>, name: OptionValue | undefined) {
  if (name === undefined) return {};
  if (Object.hasOwn(presets, String(name))) return presets[String(name)];
  const names = Object.keys(presets);
  throw new UserError({
    problem: `${id} has no preset "${name}".`,
    fix: names.length > 0 ? `Its presets are ${names.join(", ")}.` : "Leave the preset out.",
  });
}

/** Checks the user's values and fills in the rest from the preset and the defaults. Unknown names are refused. */
export function resolveOptions<Declared extends Options>(
  method: Configurable<Declared>,
  { preset, ...chosen }: Readonly<Record<string, OptionValue>> = {},
): OptionValues<Declared> {
  const given: Partial<Record<string, OptionValue>> = { ...presetOf(method, preset), ...chosen };
  const names = Object.keys(method.options);
  const unknown = Object.keys(given).find((name) => !names.includes(name));
  if (unknown !== undefined) {
    throw new UserError({
      problem: `${method.id} has no option "${unknown}".`,
      fix: names.length > 0 ? `Its options are ${names.join(", ")}.` : "It takes no options.",
    });
  }
  return mapValues(method.options, (option, name) => {
    const value = coerce(option, given[name] ?? option.default);
    if (value !== undefined) return value;
    throw new UserError({
      problem: `The option ${name} of ${method.id} cannot be "${given[name]}".`,
      fix: `Give ${describeOption(option)}. The default is ${option.default}.`,
    });
  }) as OptionValues<Declared>;
}
