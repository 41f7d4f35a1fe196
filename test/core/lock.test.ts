import { readdirSync, utimesSync, writeFileSync } from "node:fs";
import path from "node:path";
import { afterEach, expect, test, vi } from "vitest";
import { holderFor, lockFolder, lockName } from "../../src/core/lock";
import { tempFolder } from "../support/shared";

afterEach(() => vi.unstubAllEnvs());

async function lockedBy(change, minutesAgo = 0) {
  const folder = tempFolder();
  const file = path.join(folder, lockName({ ...(await holderFor(process.ppid)), ...change }));
  writeFileSync(file, "");
  const time = new Date(Date.now() - 60_000 * minutesAgo);
  utimesSync(file, time, time);
  return folder;
}

test.for([
  ["a process that has ended", { pid: 2 ** 30 }, 0],
  ["a machine that has fallen silent", { host: "elsewhere" }, 11],
  ["this Slurm job, before it was requeued", { host: "elsewhere", job: "41" }, 0],
  ...(process.platform === "linux" ? [["an earlier process of the same number", { started: "1" }, 0]] : []),
])("a lock is taken over from %s", async ([, holder, minutesAgo]) => {
  vi.stubEnv("SLURM_JOB_ID", "41");
  const folder = await lockedBy({ job: "", ...holder }, minutesAgo);
  const unlock = await lockFolder(folder, "out");
  expect(readdirSync(folder)).toEqual([lockName(await holderFor(process.pid))]);
  await unlock();
  expect(readdirSync(folder)).toEqual([]);
});

test("a run on another machine keeps its lock", async () => {
  const folder = await lockedBy({ host: "elsewhere", job: "40" }, 2);
  await expect(lockFolder(folder, "out")).rejects.toThrow(/on elsewhere\) is writing out/);
  expect(readdirSync(folder)).toHaveLength(1);
});
