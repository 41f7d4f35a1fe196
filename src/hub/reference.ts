import { lstatSync } from "node:fs";
import { UserError } from "../core/errors";

export type RepositoryKind = "model" | "dataset";

/** `[hf://]owner/name[@revision][/inner/path]`, taken apart. */
export interface HubReference {
  written: string;
  /** If not, it may as well be a mistyped path. */
  explicit: boolean;
  kind: RepositoryKind;
  id: string;
  revision: string;
  /** A file or folder in the repository. Empty for its top. */
  inner: string;
}

const NAME = String.raw`\w[\w.-]*`;
const REFERENCE = new RegExp(
  String.raw`^(?<id>${NAME}(?:/${NAME})?)(?:@(?<revision>refs/(?:pr|convert)/\w+|${NAME}))?(?:/(?<inner>.*))?$`,
);
const SCHEME = /^(?:hf:\/\/|(?<page>https:\/\/(?:huggingface|hf)\.co\/))(?<datasets>datasets\/)?/;
const FILE_NAME =
  /\.(gguf|onnx|packed|safetensors|jsonl?|txt|raw|md|[ct]sv|parquet|np[yz]|bin|pth?|gz|png|jpe?g)$/i;

/** Whether a name that came from elsewhere stays below the folder that it is joined to, on any system. */
export const isPlainPath = (name: string): boolean =>
  name.split("/").every((part) => !/^\.{0,2}$|[\\:\0]/.test(part));

export const isHubAddress = (written: string): boolean => SCHEME.test(written);

/** Undefined for a local path. Without `hf://`, anything that could be one is taken for one. */
export function hubReference(written: string, kind: RepositoryKind): HubReference | undefined {
  const scheme = SCHEME.exec(written);
  const rest = written.slice(scheme?.[0].length);
  const plain = scheme?.groups!.page
    ? rest.replace(/\?.*/, "").replace(/^([^/]+\/[^/]+)\/(tree|blob|resolve)\//, "$1@")
    : rest;
  const { id, revision = "main", inner = "" } = REFERENCE.exec(plain.replace(/\/$/, ""))?.groups ?? {};
  if (id !== undefined && (inner === "" || isPlainPath(inner))) {
    if (!scheme && looksLocal(id)) return undefined;
    return {
      written,
      explicit: scheme !== null,
      kind: scheme?.groups!.datasets ? "dataset" : kind,
      id,
      revision,
      inner,
    };
  }
  if (!scheme) return undefined;
  throw new UserError({
    problem: `${written} is not a hub id.`,
    fix: "Write hf://owner/name, then @revision or /a/path if you need them.",
  });
}

/** For a path that is missing, the other reading of its name, if it has one. */
export function orHubId(written: string): string | undefined {
  const id = REFERENCE.exec(written)?.groups!.id;
  return id === undefined || FILE_NAME.test(id) ? undefined : `If you meant a hub id, write hf://${written}.`;
}

function looksLocal(id: string): boolean {
  const [owner, name] = id.split("/");
  return (
    name === undefined || FILE_NAME.test(name) || lstatSync(owner!, { throwIfNoEntry: false }) !== undefined
  );
}
