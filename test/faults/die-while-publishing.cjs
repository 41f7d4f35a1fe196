// Preloaded. Kills the worker just before its n-th rename or removal, counted from the start of publishing.
const fs = require("node:fs/promises");

let left = Infinity;
for (const name of ["writeFile", "rename", "rm"]) {
  const original = fs[name];
  fs[name] = (file, ...rest) => {
    if (String(file).endsWith("publishing")) left = Number(process.env.DIE_AT);
    if (left-- === 0) process.kill(process.pid, "SIGKILL");
    return original(file, ...rest);
  };
}
