import { linesOf, outputOf } from "../core/programs";

export interface Gpu {
  name: string;
  driver: string;
  /** Absent where the driver does not say, as for memory shared with the CPU. */
  memoryBytes?: number;
}

/** The NVIDIA GPUs that this process may use, in the order of their device indices. Empty without a driver. */
export async function visibleGpus(): Promise<Gpu[]> {
  const listing = await outputOf("nvidia-smi", [
    "--query-gpu=index,uuid,driver_version,memory.total,name",
    "--format=csv,noheader,nounits",
  ]).catch(() => "");
  const all = linesOf(listing).map((line) => {
    const [index, uuid = "", driver = "", mebibytes, ...name] = line.split(", ");
    const memoryBytes = Number(mebibytes) * 2 ** 20 || undefined;
    return { index, uuid, gpu: { name: name.join(", "), driver, memoryBytes } };
  });
  const allowed = process.env.CUDA_VISIBLE_DEVICES?.split(",").map((entry) => entry.trim());
  const chosen =
    allowed?.map((entry) =>
      all.find(({ index, uuid }) => entry === index || (entry.startsWith("GPU-") && uuid.startsWith(entry))),
    ) ?? all;
  // CUDA stops reading its list at the first entry that it does not know.
  const end = chosen.indexOf(undefined!);
  return chosen.slice(0, end < 0 ? undefined : end).map((found) => found!.gpu);
}
