import { createHash } from "node:crypto";
import { availableParallelism } from "node:os";
import type { AnyTensor } from "../core/tensor";
import { chooseDevice, type DeviceRequest } from "./devices";
import { createSession, type Device, type Session } from "./session";

export interface RuntimeOptions {
  device?: DeviceRequest;
  threads?: number;
}

/** An encoded ONNX model with its digest. Equal graphs share one session, whichever block they came from. */
export interface Executable {
  readonly bytes: Uint8Array;
  readonly digest: string;
}

export const executable = (bytes: Uint8Array): Executable => ({
  bytes,
  digest: createHash("sha1").update(bytes).digest("hex"),
});

/** Each session owns a thread pool, so their number is capped. */
const MAX_POOL_THREADS = 512;

/** A chosen device and the sessions compiled for it. Await each run before starting the next. */
export class Runtime {
  /** Least recently used first. */
  private readonly sessions = new Map<string, Session>();

  private constructor(
    readonly device: Device,
    /** Why this device was chosen. */
    readonly reason: string,
    readonly threads: number,
  ) {}

  static async open({
    device = "auto",
    threads = availableParallelism(),
  }: RuntimeOptions = {}): Promise<Runtime> {
    const choice = await chooseDevice(device);
    return new Runtime(choice.device, choice.reason, threads);
  }

  async run(
    { bytes, digest }: Executable,
    feeds: Record<string, AnyTensor>,
  ): Promise<Record<string, AnyTensor>> {
    const session = this.sessions.get(digest) ?? (await this.load(bytes));
    this.sessions.delete(digest);
    this.sessions.set(digest, session);
    await this.releaseAllBut(Math.max(32, MAX_POOL_THREADS / this.threads));
    return session.run(feeds);
  }

  /** A session outside the cache, for an encoded model or the path of one. The caller releases it. */
  load(model: Uint8Array | string): Promise<Session> {
    return createSession(model, this.device, this.threads);
  }

  close(): Promise<void> {
    return this.releaseAllBut(0);
  }

  private async releaseAllBut(count: number): Promise<void> {
    for (const [digest, session] of this.sessions) {
      if (this.sessions.size <= count) return;
      this.sessions.delete(digest);
      await session.release();
    }
  }
}
