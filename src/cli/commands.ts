import { Command } from "commander";
import type { Metric } from "../jobs/requests";
import { VERSION } from "../jobs/version";
import type { JobName, RequestOf, ResultOf } from "../worker/protocol";
import { renderCheckup } from "./checkup";
import { addCudaCommand } from "./cuda";
import * as flags from "./flags";
import * as render from "./render";
import { addSlurmCommands, renderSubmitted } from "./slurm";

/** Runs a job and prints its result, as JSON or as `text` gives it. */
export type Perform = <Name extends JobName>(
  job: Name,
  request: RequestOf<Name>,
  output: { json?: boolean; text(result: ResultOf<Name>): string },
) => Promise<void>;

export type RunJob = <Name extends JobName>(
  job: Name,
  request: RequestOf<Name>,
  text: (result: ResultOf<Name>) => string,
) => Promise<void>;

type AnalyzeFlags = flags.CalibrationFlags &
  flags.StepFlags & { metrics?: Metric[]; probes?: number; method: string };
type PruneFlags = flags.CalibrationFlags &
  flags.StepFlags &
  flags.OutputFlags & {
    method: string;
    eval?: string;
    evalSamples?: number;
    evalSeqLen?: number;
    dryRun?: boolean;
    latency?: boolean;
  };

interface EvalFlags extends flags.DataFlags, Pick<RequestOf<"evaluate">, "reference" | "choices" | "labels"> {
  data: string;
}

export function commandLine(perform: Perform): Command {
  const program = new Command("sparselens")
    .description("Shows where a neural network is redundant, and prunes it.")
    .version(VERSION)
    .showHelpAfterError("Add --help to see the usage.")
    .exitOverride();
  const onModel = (name: string, description: string) =>
    program
      .command(name)
      .description(description)
      .argument(
        "<model>",
        "a Hugging Face folder or its config.json, a .gguf, .onnx or .packed file, or a hub id",
      );
  // These may stand before or after the command's name.
  flags.commonFlags(program).configureHelp({ showGlobalOptions: true });
  const resources = () => flags.resourcesOf(program.opts());
  const run: RunJob = (job, request, text) =>
    perform(job, request, { json: program.opts<flags.CommonFlags>().json, text });

  onModel("inspect", "show a model's family, size and layers; a config.json is enough").action(
    (model: string) => run("inspect", { model }, render.renderInspection),
  );

  const analyze = onModel(
    "analyze",
    "measure each layer's sparsity, entropy, traces and reconstruction error",
  );
  flags
    .calibrationFlags(analyze)
    .option(
      "--metrics <list>",
      "entropy, gram-trace, hessian-trace, reconstruction-error (default: all but hessian-trace)",
      flags.metricList,
    )
    .option("--probes <n>", "random probes for hessian-trace", flags.wholeNumber(2))
    .option(
      "--method <id>",
      "the method whose reconstruction error is previewed, by default at 50%",
      "wanda",
    );
  flags.stepFlags(analyze).action((model: string, given: AnalyzeFlags) => {
    const { metrics, probes, method } = given;
    const request = {
      model,
      data: flags.calibrationOf(given),
      metrics,
      probes,
      preview: flags.stepOf(method, given),
    };
    return run("analyze", { ...request, resources: resources() }, render.renderAnalysis);
  });

  const prune = onModel("prune", "prune a model, and write it with a record of the run").requiredOption(
    "--method <id>",
    "see `sparselens methods`",
  );
  flags
    .outputFlags(
      flags.calibrationFlags(
        flags.stepFlags(prune).addOption(flags.sizeFlag()).addOption(flags.budgetFlag()),
      ),
    )
    .option("--minutes <n>", "the time that auto may take", flags.decimal)
    .option("--eval <file>", "score the model on this data before and after")
    .option("--eval-samples <n>", "score only the first so many samples", flags.wholeNumber(1))
    .option("--eval-seq-len <n>", "tokens in each scored window (default: --seq-len)", flags.wholeNumber(2))
    .option(
      "--latency",
      "time a prefill and sample some text (default: with --eval, or if units are removed)",
    )
    .option("--no-latency", "do neither")
    .option("--dry-run", "show each layer's target and the predicted cost, and write nothing")
    .action((model: string, given: PruneFlags) => {
      const scoring = { ...given, samples: given.evalSamples, seqLen: given.evalSeqLen ?? given.seqLen };
      const request = {
        model,
        steps: [flags.stepOf(given.method, given)],
        data: flags.calibrationOf(given),
        evaluation: given.eval === undefined ? undefined : flags.dataOf([given.eval], scoring),
        dryRun: given.dryRun,
        latency: given.latency,
        ...flags.outputOf(given),
      };
      return run("prune", { ...request, resources: resources() }, render.renderRun);
    });

  flags
    .dataFlags(
      onModel("eval", "measure perplexity or accuracy").requiredOption(
        "--data <file>",
        "text, a table, a folder, images, an .npz or a hub id",
      ),
    )
    .option("--reference <model>", "also measure KL divergence and agreement with this model")
    .option("--choices", "score the data only as multiple-choice questions")
    .option("--labels <file>", "the questions' answers, one a line, if the data has none; implies --choices")
    .action((model: string, given: EvalFlags) => {
      const { reference, choices, labels } = given;
      const request = { model, data: flags.dataOf([given.data], given), reference, choices, labels };
      return run("evaluate", { ...request, resources: resources() }, render.renderEvaluation);
    });

  flags
    .outputFlags(onModel("export", "write a model in another format or precision"))
    .action((model: string, given: flags.OutputFlags) =>
      run("export", { model, ...flags.outputOf(given), resources: resources() }, render.renderExport),
    );

  program
    .command("run")
    .description("carry out a recipe: its steps, for every combination in its sweep")
    .argument("<recipe>", "a *.sparselens.yaml file")
    .option("--dry-run", "show each run's targets and predicted cost, and write nothing")
    .option("--force", "replace earlier outputs")
    .option("--slurm", "submit the runs as a Slurm job array")
    .action((recipe: string, { dryRun, force, slurm }: Partial<Record<string, boolean>>) => {
      const request = { recipe, dryRun, force, resources: resources() };
      return slurm ? run("submitToSlurm", request, renderSubmitted) : run("run", request, render.renderSweep);
    });
  addSlurmCommands(program, run);

  program
    .command("methods")
    .description("list the pruning methods and their options")
    .action(() => run("methods", {}, render.renderMethods));

  program
    .command("doctor")
    .description("check each device against the CPU, and name what CUDA lacks")
    .action(() => run("doctor", { resources: resources() }, renderCheckup));
  addCudaCommand(program, run);

  return program;
}
