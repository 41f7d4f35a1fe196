import { existsSync } from "node:fs";
import { homedir } from "node:os";
import path from "node:path";
import { UserError } from "../core/errors";
import { readText } from "../formats/text";

// The environment variables of Hugging Face's own tools, so that one login and one cache serve both.

/** The first of these variables that is set and not empty. */
const variable = (...names: string[]) => names.map((name) => process.env[name]?.trim()).find(Boolean);

const isOn = (...names: string[]) => /^(1|on|yes|true)$/i.test(variable(...names) ?? "");

const expanded = (written: string) => path.resolve(written.replace(/^~(?=$|[/\\])/, homedir));

const home = () => variable("HF_HOME") ?? path.join(variable("XDG_CACHE_HOME") ?? "~/.cache", "huggingface");

export const cacheFolder = (): string =>
  expanded(variable("HF_HUB_CACHE", "HUGGINGFACE_HUB_CACHE") ?? path.join(home(), "hub"));

export const isOffline = (): boolean => isOn("HF_HUB_OFFLINE", "TRANSFORMERS_OFFLINE");

export function endpoint(): string {
  const address = variable("HF_ENDPOINT") ?? "https://huggingface.co";
  if (/^https?:\/\/[^@?#]+$/.test(address) && URL.canParse(address)) return address.replace(/\/+$/, "");
  throw new UserError({
    problem: "HF_ENDPOINT is not a plain http or https address.",
    fix: "Set it to one such as https://hub.example.com, with any token in HF_TOKEN.",
  });
}

export function userToken(): string | undefined {
  if (isOn("HF_HUB_DISABLE_IMPLICIT_TOKEN")) return undefined;
  const file = expanded(variable("HF_TOKEN_PATH") ?? path.join(home(), "token"));
  const token =
    variable("HF_TOKEN", "HUGGING_FACE_HUB_TOKEN") ?? (existsSync(file) ? readText(file).trim() : "");
  // fetch would refuse anything else, and quote it in its error.
  if (/^[!-~]*$/.test(token)) return token || undefined;
  throw new UserError({
    problem: `The token in HF_TOKEN or ${file} holds a space or another stray character.`,
    fix: "Copy it again from the hub's settings.",
  });
}
