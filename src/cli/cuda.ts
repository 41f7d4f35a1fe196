import { type Command, InvalidArgumentError } from "commander";
import type { SetUpCudaRequest } from "../jobs/doctor";
import { renderCheckup } from "./checkup";
import type { RunJob } from "./commands";

export function indexList(text: string): number[] {
  if (/^\d+(,\d+)*$/.test(text)) return text.split(",").map(Number);
  throw new InvalidArgumentError("Give a GPU's number, such as 1, or several, such as 0,1.");
}

export function addCudaCommand(program: Command, run: RunJob): void {
  program
    .command("setup-cuda")
    .description("fetch ONNX Runtime's CUDA provider libraries, and check all that CUDA needs")
    .option("--feed <url>", "the service index of a NuGet feed to fetch from, such as a mirror")
    .option("--force", "fetch them again")
    .action(({ feed, force }: SetUpCudaRequest) => run("setUpCuda", { feed, force }, renderCheckup));
}
