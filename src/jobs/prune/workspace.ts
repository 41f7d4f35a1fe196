import { createHash } from "node:crypto";
import { mkdir, readdir, readFile, rename, rm, stat, writeFile } from "node:fs/promises";
import path from "node:path";
import { codeOf, UserError } from "../../core/errors";
import type { Model } from "../../models/model";
import type { PruneRequest } from "../requests";
import { PARTIAL_SUFFIX } from "../run-record";
import { VERSION } from "../version";

/** A digest of all that decides a run's output. Saved work is reused only under the same one. */
export async function fingerprintOf(
  request: PruneRequest,
  model: Model,
  ...rest: unknown[]
): Promise<string> {
  const files = await Promise.all(
    model.files.map(async (file) => [file, ...(({ size, mtimeMs }) => [size, mtimeMs])(await stat(file))]),
  );
  const { steps, data, format, precision } = request;
  return createHash("sha256")
    .update(JSON.stringify([VERSION, files, steps, data, format, precision, rest]))
    .digest("hex");
}

/** The folder beside an output in which a run does its work, and from which an interrupted run resumes. */
export class Workspace {
  private constructor(readonly folder: string) {}

  static async open(request: PruneRequest, fingerprint: string): Promise<Workspace> {
    const workspace = new Workspace(request.out + PARTIAL_SUFFIX);
    await mkdir(workspace.folder, { recursive: true });
    await workspace.lock(request.out);
    if ((await workspace.recall<string>("fingerprint")) !== fingerprint) await workspace.startAfresh(request);
    await workspace.remember("fingerprint", fingerprint);
    await workspace.remember("request", request);
    return workspace;
  }

  pathOf(...names: string[]): string {
    return path.join(this.folder, ...names);
  }

  /** Saves a value by one rename, so that a kill leaves all of it or none. */
  async remember(key: string, value: unknown): Promise<void> {
    await writeFile(this.pathOf("writing"), JSON.stringify(value));
    await rename(this.pathOf("writing"), this.pathOf(`${key}.json`));
  }

  async recall<Value>(key: string): Promise<Value | undefined> {
    try {
      return JSON.parse(await readFile(this.pathOf(`${key}.json`), "utf8")) as Value;
    } catch {
      return undefined;
    }
  }

  remove(): Promise<void> {
    return rm(this.folder, { recursive: true, force: true });
  }

  unlock(): Promise<void> {
    return rm(this.pathOf("lock"), { force: true });
  }

  private async lock(out: string): Promise<void> {
    try {
      await writeFile(this.pathOf("lock"), String(process.pid), { flag: "wx" });
    } catch (error) {
      if (codeOf(error) !== "EEXIST") throw error;
      const holder = Number(await readFile(this.pathOf("lock"), "utf8"));
      if (holder !== process.pid && (await isRunning(holder))) {
        throw new UserError({
          problem: `Another run (process ${holder}) is writing ${out}.`,
          fix: `Wait for it, or choose another output. If no such run exists, delete ${this.pathOf("lock")}.`,
        });
      }
      await writeFile(this.pathOf("lock"), String(process.pid));
    }
  }

  private async startAfresh({ out, force }: PruneRequest): Promise<void> {
    const entries = (await readdir(this.folder)).filter((name) => name !== "lock");
    if (!force && entries.some((name) => name.startsWith("step-"))) {
      await this.unlock();
      throw new UserError({
        problem: `An interrupted run to ${out} had another model, data or settings, so this one cannot resume it.`,
        fix: `Repeat that run to finish it, or discard its work: pass --force, or delete ${this.folder}.`,
      });
    }
    for (const name of entries) await rm(this.pathOf(name), { recursive: true });
  }
}

async function isRunning(pid: number): Promise<boolean> {
  if (!(pid > 0)) return false;
  try {
    process.kill(pid, 0);
  } catch (error) {
    return codeOf(error) === "EPERM";
  }
  // In a container with no init process, a killed run stays listed as a zombie.
  const status = await readFile(`/proc/${pid}/status`, "utf8").catch(() => "");
  return !/^State:\s+Z/m.test(status);
}
