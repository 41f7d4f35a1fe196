import { Worker } from "node:worker_threads";

// A job blocks the main thread for as long as one product takes, so another thread watches for the parent's
// death. Unix gives an orphan a new parent; Windows keeps the number of the dead one.
const WATCH = `
const { rmSync } = require("node:fs");
const { parentPort, workerData: parent } = require("node:worker_threads");
const temporaries = [];
parentPort.on("message", (path) => temporaries.push(path));
function isOrphan() {
  try {
    return !process.kill(parent, 0) || process.ppid !== parent;
  } catch {
    return true;
  }
}
setInterval(() => {
  if (!isOrphan()) return;
  try {
    for (const path of temporaries) rmSync(path, { recursive: true, force: true, maxRetries: 3 });
  } finally {
    process.kill(process.pid, "SIGKILL");
  }
}, 200);
`;

/** Ends this process soon after its parent. Returns a function that names a path to remove first. */
export function dieWithParent(): (temporary: string) => void {
  const thread = new Worker(WATCH, { eval: true, workerData: process.ppid });
  thread.unref();
  // oxlint-disable-next-line unicorn/require-post-message-target-origin -- A thread has no origin.
  return (temporary) => thread.postMessage(temporary);
}
