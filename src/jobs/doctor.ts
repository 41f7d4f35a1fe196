import { availableParallelism, totalmem } from "node:os";
import { UserError } from "../core/errors";
import { chooseDevice, probe } from "../runtime/devices";
import { DEVICES, loadBinding } from "../runtime/session";
import type { Diagnosis } from "./reports";
import type { Resources } from "./requests";
import { VERSION } from "./version";

/** What this machine can run. A device named in `resources` must be among it. */
export async function doctor({ resources }: { resources?: Resources }): Promise<Diagnosis> {
  const machine = {
    sparselens: VERSION,
    node: process.versions.node,
    platform: `${process.platform}-${process.arch}`,
    cores: availableParallelism(),
    memoryBytes: totalmem(),
  };
  let onnxRuntime: string;
  try {
    onnxRuntime = (await loadBinding()).env.versions.node ?? "unknown";
  } catch (error) {
    if (!(error instanceof UserError)) throw error;
    const { problem, fix } = error;
    return {
      ...machine,
      onnxRuntime: null,
      devices: DEVICES.map((device) => ({ device, available: false, problem, fix })),
      auto: null,
    };
  }
  if (resources?.device) await chooseDevice(resources.device);
  const devices = [];
  for (const device of DEVICES) devices.push(await probe(device));
  return { ...machine, onnxRuntime, devices, auto: await chooseDevice("auto") };
}
