/** What a sweep may hold for its later runs, beyond the memory that each run needs. */
const MOST_BYTES = 256 << 20;

/**
 * Results that several runs of a sweep would work out alike: layer budgets, and the statistics of the
 * first stage pruned. Later stages' inputs depend on how the earlier ones were pruned.
 */
export class Shared {
  private constructor(
    private readonly store: { results: Map<string, unknown>; room: number } | undefined,
    private readonly scope: readonly unknown[],
  ) {}

  /** For a run on its own, and for work that no other run repeats. */
  static readonly NOTHING = new Shared(undefined, []);

  static forSweep(): Shared {
    return new Shared({ results: new Map(), room: MOST_BYTES }, []);
  }

  /** Shares only with runs for which these facts, as JSON, are the same too. */
  given(...facts: unknown[]): Shared {
    return new Shared(this.store, [...this.scope, facts]);
  }

  /** An earlier run's result, which must not be changed, or else that of `work`. `bytes` is its size, if large. */
  async once<Result>(name: string, work: () => Promise<Result>, bytes = 0): Promise<Result> {
    const { store } = this;
    const key = JSON.stringify([this.scope, name]);
    if (store?.results.has(key)) return store.results.get(key) as Result;
    const result = await work();
    if (store && bytes <= store.room) {
      store.results.set(key, result);
      store.room -= bytes;
    }
    return result;
  }
}
