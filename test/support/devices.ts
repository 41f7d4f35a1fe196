import { writeFileSync } from "node:fs";
import path from "node:path";
import { InferenceSession } from "onnxruntime-node";
import { onTestFinished, vi } from "vitest";
import { tempFolder } from "./shared";

/** Sets environment variables for one test. */
export function setEnv(variables) {
  for (const [name, value] of Object.entries(variables)) vi.stubEnv(name, value);
  onTestFinished(() => void vi.unstubAllEnvs());
}

/** Puts shell scripts first on the PATH for one test, by name. */
export function fakePrograms(scripts) {
  const folder = tempFolder();
  for (const [name, body] of Object.entries(scripts))
    writeFileSync(path.join(folder, name), `#!/bin/sh\n${body}\n`, { mode: 0o755 });
  setEnv({ PATH: folder + path.delimiter + process.env.PATH });
}

/** What nvidia-smi lists on a machine with these GPUs, each `[name, MiB]`. */
export const smiListing = (gpus, driver = "550.54.15") =>
  gpus
    .map(([name, size], index) => `echo "${index}, GPU-${index}abc, ${driver}, ${size}, ${name}"`)
    .join("\n");

/**
 * For one test, sessions that ask for CUDA are accepted and run on the CPU. `beforeRun` may throw, or return
 * other feeds. Returns those sessions, each with its model, its provider options and whether it is alive.
 */
export function pretendCuda({ gpus = [["Pretend GPU", 16384]], beforeRun = (_feeds, _session) => {} } = {}) {
  fakePrograms({ "nvidia-smi": smiListing(gpus) });
  setEnv({ CUDA_VISIBLE_DEVICES: undefined });
  const create = InferenceSession.create.bind(InferenceSession);
  const sessions = [];
  const spy = vi.spyOn(InferenceSession, "create").mockImplementation(async (model, options) => {
    const [provider] = options.executionProviders;
    if (provider.name !== "cuda") return create(model, options);
    const real = await create(model, { ...options, executionProviders: ["cpu"] });
    const session = {
      model,
      provider,
      alive: true,
      run: async (feeds) => real.run(beforeRun(feeds, session) ?? feeds),
      release: () => ((session.alive = false), real.release()),
    };
    sessions.push(session);
    return session;
  });
  onTestFinished(() => spy.mockRestore());
  return sessions;
}
