// Shares the extension host with SparseLens. Each lap shows the event loop's longest stall since the last.
const { monitorEventLoopDelay } = require("node:perf_hooks");
const vscode = require("vscode");

exports.activate = () => {
  const delays = monitorEventLoopDelay({ resolution: 1 });
  delays.enable();
  let laps = 0;
  vscode.commands.registerCommand("bench.lap", () => {
    vscode.window.setStatusBarMessage(`Lap ${++laps}: ${(delays.max / 1e6).toFixed(1)} ms`);
    delays.reset();
  });
};
