import { silentJob } from "../../src/jobs/context";
import { prune } from "../../src/jobs/prune";
import { newPath } from "./checkpoints";
import { SAMPLE } from "./cli";

export const data = { files: [SAMPLE.calibration], samples: 16, seqLen: 32 };
export const evaluation = { files: [SAMPLE.test], samples: 8, seqLen: 32 };
const resources = { device: "cpu", threads: 1 };
export const run = (steps, more = {}, reporter = silentJob) =>
  prune({ model: SAMPLE.model, steps, data, resources, latency: false, out: newPath(), ...more }, reporter);
export const baseline = (target, options = {}) => ({ method: "activation-norm", target, options });
