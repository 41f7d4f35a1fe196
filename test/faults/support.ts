import { createHash } from "node:crypto";
import { existsSync, readdirSync, readFileSync, statSync } from "node:fs";
import path from "node:path";
import { SAMPLE } from "../support/cli";

/** A digest of each file under a folder. Records hold times, so only their presence counts. */
export function contentsOf(folder, skip = /\.sparselens-(partial|replaced)/) {
  const names = readdirSync(folder, { recursive: true }).filter((name) => !skip.test(name));
  const digest = (name) =>
    createHash("sha1")
      .update(readFileSync(path.join(folder, name)))
      .digest("hex");
  return Object.fromEntries(
    names
      .filter((name) => statSync(path.join(folder, name)).isFile())
      .map((name) => [
        name,
        /sparselens-run\.json$|\.sparselens\.yaml$/.test(name) ? "record" : digest(name),
      ]),
  );
}

/** With nothing skipped: after a finished run, no working folder may remain. */
export const allContentsOf = (folder) => ({ ...contentsOf(folder, /^$/), top: readdirSync(folder) });

export function childrenOf(pid) {
  const file = `/proc/${pid}/task/${pid}/children`;
  return existsSync(file) ? (readFileSync(file, "utf8").match(/\d+/g) ?? []).map(Number) : [];
}

export function isAlive(pid) {
  try {
    return !/^State:\s+Z/m.test(readFileSync(`/proc/${pid}/status`, "utf8"));
  } catch {
    return false;
  }
}

export const CALIBRATION = ["--calibration", SAMPLE.calibration, "--samples", 16, "--seq-len", 64];
export const ONE_CORE = ["--device", "cpu", "--threads", 1];
