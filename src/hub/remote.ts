import { existsSync } from "node:fs";
import path from "node:path";
import { z } from "zod";
import { total } from "../core/collections";
import { UserError } from "../core/errors";
import { formatBytes, plural } from "../core/humanize";
import type { Reporter } from "../core/reporter";
import { CachedRepository, COMMIT, type Snapshot } from "./cache";
import { download, type Download } from "./download";
import { get, Unreachable } from "./http";
import { type HubReference, isPlainPath } from "./reference";
import { endpoint, userToken } from "./settings";

export interface HubReporter extends Reporter {
  info(message: string): void;
}

/** A download of fewer bytes is not worth a line. */
const NOTABLE_BYTES = 1e6;

const listingSchema = () =>
  z.object({
    sha: z.string().regex(COMMIT),
    siblings: z.array(
      z.object({
        rfilename: z.string(),
        size: z.int().nonnegative(),
        blobId: z.string(),
        lfs: z.object({ sha256: z.string(), size: z.int().nonnegative() }).nullish(),
      }),
    ),
  });

type Listing = z.infer<ReturnType<typeof listingSchema>>;

/** The revision as the hub has it now. The hub has `patienceMs` to start answering. */
export async function remoteSnapshot(
  reference: HubReference,
  patienceMs: number,
  reporter: HubReporter,
): Promise<Snapshot> {
  const { id, kind } = reference;
  const token = userToken();
  const { sha: commit, siblings } = await list(reference, token, patienceMs);
  const listed = new Map(
    siblings.filter(({ rfilename }) => isPlainPath(rfilename)).map((file) => [file.rfilename, file]),
  );
  const cache = new CachedRepository(reference);
  const folder = cache.folder(commit);
  const base = `${endpoint()}/${kind === "dataset" ? "datasets/" : ""}${id}/resolve/${commit}`;

  function downloadOf(name: string): Download & { name: string } {
    const found = listed.get(name);
    if (!found)
      throw new UserError({
        problem: `${id} needs ${name}, which the hub does not list.`,
        fix: "Try another revision of it.",
      });
    const { size, blobId, lfs } = found;
    const hash: Download["hash"] = lfs
      ? { algorithm: "sha256", hex: lfs.sha256 }
      : { algorithm: "sha1", hex: blobId, prefix: `blob ${size}\0` };
    // The hub masks the hashes of files that the user may not read.
    if (!/^[0-9a-f]{40,64}$/.test(hash.hex)) throw gated(reference);
    const url = `${base}/${name.split("/").map(encodeURIComponent).join("/")}`;
    const explain = (response: Response) => refusal(reference, response);
    return { name, url, token, file: cache.blob(hash.hex), size: lfs?.size ?? size, hash, explain };
  }

  return {
    folder,
    names: [...listed.keys()],
    async fetch(names) {
      const absent = names.filter((name) => !existsSync(path.join(folder, name))).map(downloadOf);
      await downloadAll(
        absent.filter(({ file }) => !existsSync(file)),
        id,
        reporter,
      );
      // Only now, so that a folder never holds a part of the weights.
      await cache.publish(
        commit,
        absent.map(({ name, hash }) => ({ name, hash: hash.hex })),
      );
    },
  };
}

async function downloadAll(downloads: Download[], id: string, reporter: HubReporter): Promise<void> {
  const bytes = total(downloads.map(({ size }) => size));
  if (bytes >= NOTABLE_BYTES)
    reporter.info(`Downloading ${plural(downloads.length, "file")} of ${id}: ${formatBytes(bytes)}.`);
  let done = 0;
  for (const wanted of downloads) {
    await download({ ...wanted, onProgress: (have) => reporter.progress("Downloading", done + have, bytes) });
    done += wanted.size;
  }
}

async function list(
  reference: HubReference,
  token: string | undefined,
  patienceMs: number,
): Promise<Listing> {
  const { kind, id, revision } = reference;
  const url = `${endpoint()}/api/${kind}s/${id}/revision/${encodeURIComponent(revision)}?blobs=true`;
  const stop = new AbortController();
  const timer = setTimeout(() => stop.abort(new Error(`no answer in ${patienceMs / 1000} s`)), patienceMs);
  const response = await get({ url, token, signal: stop.signal }).finally(() => clearTimeout(timer));
  const answer: unknown = await response.json().catch(() => undefined);
  const refused = refusal(reference, response);
  if (refused) throw refused;
  const { data } = listingSchema().safeParse(answer);
  if (data) return data;
  throw new Unreachable(url, `its answer, with status ${response.status}, is no list of files`);
}

const LOG_IN = "set HF_TOKEN to a token that may read it, or run `hf auth login`";

const gated = ({ id, kind }: HubReference) =>
  new UserError({
    problem: `The ${kind} ${id} is gated, and you have no access.`,
    fix: `Accept its terms on its page, and ${LOG_IN}.`,
  });

/** The hub does not have it, or will not say so. */
export class NotOnHub extends UserError {}

function refusal(reference: HubReference, { status, headers }: Response): UserError | undefined {
  const { id, kind, revision } = reference;
  const code = headers.get("x-error-code");
  if (code === "GatedRepo") return gated(reference);
  if (code === "RevisionNotFound")
    return new UserError({
      problem: `${id} has no revision ${revision}.`,
      fix: "Name a branch, a tag or a commit.",
    });
  if (![401, 403, 404].includes(status)) return undefined;
  return new NotOnHub({
    problem: `The hub has no ${kind} ${id} that you may read.`,
    fix: `Check the spelling. If it is private, ${LOG_IN}.`,
  });
}
