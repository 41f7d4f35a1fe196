import { expect, test } from "vitest";
import { JobQueue } from "../../../src/extension/engine/job-queue";
import { describeProgress } from "../../../src/extension/engine/progress-text";
import { Cancelled } from "../../../src/worker/client";

const settle = () => new Promise(setImmediate);

function setUp() {
  const queue = new JobQueue(() => {});
  const started = [];
  const add = (title, signal?) => {
    const job = {};
    job.result = queue.add({ title, signal }, (signal, report) => {
      started.push(title);
      return new Promise((finish, fail) => Object.assign(job, { signal, report, finish, fail }));
    });
    return job;
  };
  return { queue, started, add };
}

test("jobs run one at a time and in order, and a failure does not hold up the rest", async () => {
  const { queue, started, add } = setUp();
  const [a, b] = [add("a"), add("b")];
  await settle();
  expect(started).toEqual(["a"]);
  a.fail(new Error("broken"));
  await expect(a.result).rejects.toThrow("broken");
  await settle();
  b.finish(7);
  expect([await b.result, started, queue.jobs]).toEqual([7, ["a", "b"], []]);
});

test("a waiting job that is cancelled leaves at once, and lets no other jump the queue", async () => {
  const { queue, started, add } = setUp();
  const [, b] = [add("a"), add("b"), add("c")];
  queue.jobs[1].cancel();
  await expect(b.result).rejects.toThrow(Cancelled);
  await expect(add("d", AbortSignal.abort()).result).rejects.toThrow(Cancelled);
  await settle();
  expect([started, queue.jobs.map(({ title }) => title)]).toEqual([["a"], ["a", "c"]]);
});

test("a running job hears its caller's signal, and keeps its place until it has stopped", async () => {
  const { started, add } = setUp();
  const caller = new AbortController();
  const [a] = [add("a", caller.signal), add("b")];
  await settle();
  caller.abort();
  await settle();
  expect([a.signal.aborted, started]).toEqual([true, ["a"]]);
});

test("progress is kept for display", async () => {
  const { queue, add } = setUp();
  const job = add("a");
  await settle();
  expect(describeProgress(queue.jobs[0].progress)).toBe("Starting");
  job.report({ phase: "Pruning", done: 2, total: 5, secondsLeft: 12 });
  expect(describeProgress(queue.jobs[0].progress)).toBe("Pruning 40%, 12 s left");
});
