import { mkdir } from "node:fs/promises";
import path from "node:path";
import { openModel } from "../models/open";
import type { JobReporter } from "./context";
import { destinationOf, publish, requireWritable, stage } from "./destination";
import type { Exported } from "./reports";
import type { ExportRequest } from "./requests";
import { withRuntime, withScratch } from "./resources";
import { bytesOnDisk } from "./summaries";
import { verifyRuns } from "./verify";

export async function exportModel(request: ExportRequest, reporter: JobReporter): Promise<Exported> {
  const model = await openModel(request.model);
  const destination = destinationOf(model, request);
  await requireWritable(model, destination);
  const parent = path.dirname(destination.path);
  await mkdir(parent, { recursive: true });

  const write = async (scratch: string): Promise<Exported> => {
    const staged = await stage(scratch, destination);
    reporter.progress("Writing", 0, 1);
    await model.save({ ...destination, path: staged });
    const written = await openModel(staged);
    const bytes = await bytesOnDisk(written);
    await withRuntime(request.resources, reporter, (runtime) => verifyRuns(written, runtime, reporter));
    await publish(model, staged, destination);
    return { path: destination.path, format: destination.format, bytes };
  };
  return withScratch(reporter, write, parent);
}
