import { defineConfig } from "vitest/config";

const SUITES = ["real", "interop", "e2e"];
const MINUTES = 60_000;

export default defineConfig({
  test: {
    env: { ORT_DISABLE_TELEMETRY: "1" },
    globalSetup: "scripts/build-kernels.mjs",
    projects: [
      {
        extends: true,
        test: {
          name: "unit",
          include: ["test/**/*.test.ts"],
          exclude: SUITES.map((suite) => `test/${suite}/**`),
          testTimeout: 2 * MINUTES,
          hookTimeout: 2 * MINUTES,
        },
      },
      ...SUITES.map((suite) => ({
        extends: true as const,
        test: {
          name: suite,
          include: [`test/${suite}/**/*.test.ts`],
          testTimeout: 10 * MINUTES,
          hookTimeout: 10 * MINUTES,
          fileParallelism: false,
        },
      })),
    ],
  },
});
