import { existsSync } from "node:fs";
import path from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test, vi } from "vitest";
import { Random } from "../../src/core/random";
import { cli, cliJson, SAMPLE, startCli } from "../support/cli";
import { tempFolder } from "../support/shared";
import { allContentsOf, CALIBRATION, childrenOf, contentsOf, isAlive, ONE_CORE } from "./support";

const KILLS_EACH = 10;

const JOBS = [
  ["out", "--method sparsegpt --pattern 2:4"],
  ["out.gguf", "--method oats --sparsity 0.5 --set iterations=4"],
  ["out", "--method ast --pattern 2:4 --set steps=8"],
  ["out", "--method loraprune --sparsity 0.25 --set steps=8"],
  ["out", "--method auto --sparsity 0.5 --set steps=8"],
];

const BLOWS = {
  "kill -9 of both processes": (pid) => process.kill(-pid, "SIGKILL"),
  "kill -9 of the command alone": (pid) => process.kill(pid, "SIGKILL"),
  "kill -9 of the worker alone": (pid) => process.kill(childrenOf(pid)[0] ?? pid, "SIGKILL"),
  "Ctrl-C": (pid) => process.kill(-pid, "SIGINT"),
  "a closed terminal": (pid) => process.kill(-pid, "SIGHUP"),
};

/** Whether the blow fell before the command had finished its work. */
async function strike(args, milliseconds, blow) {
  const { child, ended } = startCli(args);
  if (await Promise.race([ended, sleep(milliseconds)])) return false;
  const workers = childrenOf(child.pid);
  if (isAlive(child.pid)) BLOWS[blow](child.pid);
  const { code, stderr } = await ended;
  expect(code, stderr).not.toBe(2);
  await vi.waitUntil(() => !workers.some(isAlive), { timeout: 20_000 });
  return code !== 0;
}

test.concurrent.for(JOBS)("%s, %s: killed at random, it resumes to the same bytes", async ([name, flags]) => {
  const command = (folder) =>
    ["prune", SAMPLE.model, flags.split(" "), CALIBRATION, ONE_CORE, "--out", path.join(folder, name)].flat();
  const input = contentsOf(SAMPLE.model);
  const [whole, started] = [tempFolder(), performance.now()];
  await cliJson(command(whole));
  let duration = performance.now() - started;

  const random = new Random(flags.length);
  for (let kills = 0; kills < KILLS_EACH;) {
    const folder = tempFolder();
    const out = path.join(folder, name);
    // Resumed runs are killed too.
    for (let left = 4; left > 0 && kills < KILLS_EACH && !existsSync(out); left--) {
      const blow = Object.keys(BLOWS)[kills % 5];
      if (await strike(command(folder), duration * (0.15 + 0.75 * random.uniform()), blow)) kills++;
      // Runs get quicker as the other tests end.
      else duration *= 0.8;
      // The output is there whole, or not at all.
      expect(withoutRecord(contentsOf(folder)), blow).toEqual(
        existsSync(out) ? withoutRecord(contentsOf(whole)) : {},
      );
    }
    const finished = existsSync(out) && !existsSync(`${out}.sparselens-partial`);
    const { code, stderr } = await cli(command(folder));
    expect(code, stderr).toBe(finished ? 2 : 0);
    expect(allContentsOf(folder)).toEqual(allContentsOf(whole));
  }
  expect(contentsOf(SAMPLE.model)).toEqual(input);
});

const withoutRecord = (contents) =>
  Object.fromEntries(Object.entries(contents).filter(([, digest]) => digest !== "record"));
