import { readdir, readFile, rm, utimes, writeFile } from "node:fs/promises";
import { hostname } from "node:os";
import path from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { codeOf, UserError } from "./errors";
import { statOrNothing } from "./files";

/** Who claims a folder. All of it is in the name of an empty file, which appears in one step. */
export interface Holder {
  host: string;
  pid: number;
  /** When the process started, on Linux: process numbers are used again. */
  started: string;
  /** Slurm requeues a job under its old number, and only once the old copy has ended. */
  job: string;
}

const HEARTBEAT_MS = 15_000;
/** A holder on another machine is known to be alive only by its heartbeat, which one long product can delay. */
const SILENCE_MS = 10 * 60_000;
/** Long enough for a worker to notice that its parent was killed. */
const PATIENCE_MS = 1500;

export const isLock = (name: string): boolean => name.startsWith("lock@");

export const lockName = ({ host, pid, started, job }: Holder): string =>
  ["lock", host, pid, started, job].join("@");

function holderOf(name: string): Holder {
  const [, host = "", pid, started = "", job = ""] = name.split("@");
  return { host, pid: Number(pid), started, job };
}

export async function holderFor(pid: number): Promise<Holder> {
  const { started = "" } = (await processStatus(pid)) ?? {};
  return { host: encodeURIComponent(hostname()), pid, started, job: process.env.SLURM_JOB_ID ?? "" };
}

/**
 * Claims a folder, and returns how to give it up. Each contender leaves its name and then looks for others,
 * so two can never both win, even in taking over from a run that died.
 */
export async function lockFolder(folder: string, writing: string): Promise<() => Promise<void>> {
  const self = await holderFor(process.pid);
  const file = path.join(folder, lockName(self));
  for (const deadline = Date.now() + PATIENCE_MS; ; await sleep(50 + 100 * Math.random())) {
    await writeFile(file, "");
    const rival = await liveRival(folder, self);
    if (!rival) break;
    await rm(file, { force: true });
    if (Date.now() < deadline) continue;
    throw new UserError({
      problem: `Another run (process ${rival.pid} on ${rival.host}) is writing ${writing}.`,
      fix: `Wait for it, or choose another output. If no such run exists, delete ${path.join(folder, lockName(rival))}.`,
    });
  }
  const heartbeat = setInterval(
    () => void utimes(file, new Date(), new Date()).catch(() => {}),
    HEARTBEAT_MS,
  );
  heartbeat.unref();
  return () => {
    clearInterval(heartbeat);
    return rm(file, { force: true });
  };
}

async function liveRival(folder: string, self: Holder): Promise<Holder | undefined> {
  for (const name of (await readdir(folder)).filter((name) => isLock(name) && name !== lockName(self))) {
    const [holder, file] = [holderOf(name), path.join(folder, name)];
    if (await (holder.host === self.host ? isRunning(holder) : isHeardFrom(holder, file, self)))
      return holder;
    await rm(file, { force: true });
  }
  return undefined;
}

async function isHeardFrom({ job }: Holder, file: string, self: Holder): Promise<boolean> {
  if (job && job === self.job) return false;
  return Date.now() - ((await statOrNothing(file))?.mtimeMs ?? 0) < SILENCE_MS;
}

async function isRunning({ pid, started }: Holder): Promise<boolean> {
  if (!(pid > 0)) return false;
  try {
    process.kill(pid, 0);
  } catch (error) {
    if (codeOf(error) !== "EPERM") return false;
  }
  // In a container with no init process, a killed run stays listed as a zombie.
  const status = await processStatus(pid);
  return !status || (status.state !== "Z" && status.started === started);
}

async function processStatus(pid: number): Promise<{ state?: string; started?: string } | undefined> {
  const line = await readFile(`/proc/${pid}/stat`, "utf8").catch(() => undefined);
  const fields = line?.slice(line.lastIndexOf(")") + 2).split(" ");
  return fields && { state: fields[0], started: fields[19] };
}
