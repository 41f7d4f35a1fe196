import { type ChildProcess, fork } from "node:child_process";
import { rm } from "node:fs/promises";
import { UserError } from "../core/errors";
import type { FromWorker, JobEvent, JobName, RequestOf, ResultOf, ToWorker } from "./protocol";

export interface WorkerOptions {
  /** The built `worker.js`. */
  script: string;
  /** The Node binary. By default, the one running now. */
  node?: string;
  cwd?: string;
}

export interface JobOptions {
  onEvent?(event: JobEvent): void;
  /** Aborting kills the process at once, and removes what the job had half written. */
  signal?: AbortSignal;
}

export class Cancelled extends Error {
  override readonly name = "Cancelled";
}

/** The process ended in mid-job, by a native fault or by being killed. */
export class WorkerDied extends Error {
  override readonly name = "WorkerDied";
}

export const WORKER_ENV = {
  ORT_DISABLE_TELEMETRY: "1",
  ELECTRON_RUN_AS_NODE: "1",
  // Have glibc reuse freed memory: faulting in fresh pages for each tensor costs as much as computing it.
  MALLOC_TRIM_THRESHOLD_: "4000000000",
  // Larger buffers go back to the system at once, or a wide model's would fragment the heap. Older glibcs allow no more.
  MALLOC_MMAP_THRESHOLD_: String(32 << 20),
  // Huge pages spare the products most of their address translations.
  GLIBC_TUNABLES: "glibc.malloc.hugetlb=1",
};

/** The engine, in a child process that starts on first use. Jobs run one at a time, in order. */
export class EngineWorker {
  private child: ChildProcess | undefined;
  private queue: Promise<unknown> = Promise.resolve();

  constructor(private readonly options: WorkerOptions) {}

  /** Rejects with a UserError, Cancelled, WorkerDied, or a plain Error for a bug. */
  run<Name extends JobName>(
    job: Name,
    request: RequestOf<Name>,
    options: JobOptions = {},
  ): Promise<ResultOf<Name>> {
    const result = this.queue.then(() => this.exchange({ job, request }, options));
    this.queue = result.catch(() => {});
    return result as Promise<ResultOf<Name>>;
  }

  dispose(): void {
    this.child?.kill("SIGKILL");
    this.child = undefined;
  }

  private start(): ChildProcess {
    const { script, node, cwd } = this.options;
    const child = fork(script, {
      cwd,
      execPath: node,
      execArgv: [],
      env: { ...WORKER_ENV, ...process.env },
      serialization: "advanced",
      stdio: ["ignore", "ignore", "pipe", "ipc"],
    });
    const forget = () => this.child === child && (this.child = undefined);
    child.on("exit", forget).on("error", forget).stderr!.resume();
    return child;
  }

  private async exchange(message: ToWorker, { onEvent, signal }: JobOptions): Promise<unknown> {
    if (signal?.aborted) throw new Cancelled("Cancelled.");
    const child = (this.child ??= this.start());
    const temporaries: string[] = [];
    let lastWords = "";
    let stopListening = () => {};
    try {
      return await new Promise((resolve, reject) => {
        const onMessage = (reply: FromWorker) => {
          if (reply.kind === "done") resolve(reply.result);
          else if (reply.kind === "refused") reject(new UserError(reply));
          else if (reply.kind === "crashed")
            reject(Object.assign(new Error(reply.message), { stack: reply.stack }));
          else if (reply.kind === "temporary") temporaries.push(reply.path);
          else onEvent?.(reply);
        };
        const onClose = (code: number | null, killedBy: string | null) =>
          reject(
            child.killed ? new Cancelled("Cancelled.") : new WorkerDied(obituary(code, killedBy, lastWords)),
          );
        const onStderr = (chunk: Buffer) => (lastWords = (lastWords + chunk.toString()).slice(-2000));
        const onAbort = () => this.dispose();
        child.on("message", onMessage).on("close", onClose).on("error", reject).stderr!.on("data", onStderr);
        signal?.addEventListener("abort", onAbort);
        stopListening = () => {
          child
            .off("message", onMessage)
            .off("close", onClose)
            .off("error", reject)
            .stderr!.off("data", onStderr);
          signal?.removeEventListener("abort", onAbort);
        };
        child.send(message);
      });
    } finally {
      stopListening();
      await Promise.all(temporaries.map((path) => rm(path, { recursive: true, force: true })));
    }
  }
}

function obituary(code: number | null, signal: string | null, stderr: string): string {
  const hint = signal === "SIGKILL" ? " It may have run out of memory: try fewer or shorter samples." : "";
  return `The worker stopped unexpectedly (${signal ?? `exit code ${code}`}).${hint} The input is unchanged.\n${stderr}`.trim();
}
