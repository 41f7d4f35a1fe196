// Shares the extension host with SparseLens. Each lap shows the event loop's longest stall since the last,
// and the most CPU time that it spent in one go. The two differ when other processes hold the cores.
const { readFileSync } = require("node:fs");
const vscode = require("vscode");

const cpuTime = () => Number.parseInt(readFileSync("/proc/thread-self/schedstat", "utf8")) / 1e6;

exports.activate = () => {
  let last = [performance.now(), cpuTime()];
  let longest = [0, 0];
  setInterval(() => {
    const now = [performance.now(), cpuTime()];
    longest = longest.map((most, clock) => Math.max(most, now[clock] - last[clock]));
    last = now;
  }, 2);
  let laps = 0;
  vscode.commands.registerCommand("bench.lap", () => {
    vscode.window.setStatusBarMessage(`Lap ${++laps}: ${longest.map(Math.round).join(" ms, ")} ms`);
    longest = [0, 0];
  });
};
