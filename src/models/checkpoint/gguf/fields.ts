import type { z } from "zod";
import { UserError } from "../../../core/errors";
import type { GgufHeader } from "../../../formats/gguf/file";

/** A metadata value, if it is of the expected kind. The schema says whether it may be missing. */
export function readField<Value>(
  { file, metadata }: GgufHeader,
  key: string,
  schema: z.ZodType<Value>,
): Value {
  const value = metadata.get(key)?.value;
  const result = schema.safeParse(value);
  if (result.success) return result.data;
  const found = value === undefined ? "is missing" : `cannot be ${JSON.stringify(value).slice(0, 60)}`;
  throw new UserError({
    problem: `In ${file}, the metadata ${key} ${found}.`,
    fix: "Convert the model again with a current llama.cpp, or use its Hugging Face folder.",
  });
}

export const cannotHold = (what: string): UserError =>
  new UserError({ problem: `GGUF cannot hold ${what}.`, fix: "Choose the format hf." });
