import { expect, test } from "vitest";
import { baseline, data, evaluation, run } from "../support/removal";

const more = { evaluation, data: { ...data, samples: 32, seqLen: 64 } };
const divergence = async (step, given = more) => (await run([step], given)).evaluation.after.klDivergence;

test.for(["neurons", "blocks", "residual"])(
  "repair brings the model nearer to the dense one after losing %s",
  async (units) => {
    expect(await divergence(baseline(0.2, { units, repair: true }))).toBeLessThan(
      await divergence(baseline(0.2, { units })),
    );
  },
);

test("Thanos and OSSCAR, which refit, lose less than the baseline", async () => {
  const plain = await divergence(baseline(0.3));
  expect(
    await divergence({ method: "thanos", target: 0.3, options: { remove: "units", units: "neurons" } }),
  ).toBeLessThan(plain);
  expect(
    await divergence({ method: "moonshot", target: 0.3, options: { base: "osscar", units: "neurons" } }),
  ).toBeLessThan(plain);
});

test("repair does not overfit a few hundred tokens", async () => {
  const lost = (repair) => divergence(baseline(0.2, { repair }), { evaluation });
  expect(await lost(true)).toBeLessThan(await lost(false));
});
