import { expect, test } from "vitest";
import { isUnfinished, newlyFinished, outlineOf } from "../../../src/extension/slurm/outline";

const watched = (...states) => ({
  recipe: "/project/tiny.sparselens.yaml",
  job: "41",
  tasks: states.map((entry, index) => {
    const [state, detail] = entry.split(":");
    return { index, label: index > 0 ? `run${index}` : "", output: `/project/out${index}`, state, detail };
  }),
});

test("a job shows its tally and its most pressing state, and each task its own", () => {
  const { tasks, ...job } = outlineOf(
    watched("finished", "failed:The disk is full.", "waiting:Priority", "running:n7"),
  );
  expect(job).toEqual({
    label: "tiny",
    description: "Slurm: 1 running, 1 waiting, 1 finished, 1 failed",
    tooltip: "/project/tiny.sparselens.yaml\nJob 41",
    icon: ["loading~spin"],
    active: true,
  });
  expect(tasks.map(({ label, description }) => `${label}: ${description}`)).toEqual([
    "out0: finished",
    "run1: failed",
    "run2: waiting · Priority",
    "run3: running · n7",
  ]);
  expect(tasks[1].tooltip).toContain("The disk is full.");
});

test("an ended job stays until all of it has finished", () => {
  const ended = watched("finished", "cancelled", "failed");
  expect(outlineOf(ended)).toMatchObject({ active: false, icon: ["error", expect.anything()] });
  expect([ended, watched("finished")].map(isUnfinished)).toEqual([true, false]);
});

test("when Slurm does not answer, the row says so and can still be cancelled", () => {
  expect(outlineOf({ ...watched("running"), problem: "squeue failed." })).toMatchObject({
    description: "Slurm: no status",
    tooltip: expect.stringContaining("squeue failed."),
    active: true,
  });
  expect(isUnfinished({ ...watched(), problem: "It is damaged." })).toBe(true);
});

test("each finished run is picked up once", () => {
  const now = watched("finished", "finished", "running");
  const indices = (before) => newlyFinished(before, now).map(({ index }) => index);
  expect([undefined, watched("finished", "running", "waiting"), now].map(indices)).toEqual([[0, 1], [1], []]);
});
