import { expect, test } from "vitest";
import { verdictOf } from "../../../src/extension/cuda/verdict";

const provider = { kind: "provider", name: "CUDA provider", fix: "Fetch it." };
const driver = { kind: "driver", name: "NVIDIA driver", fix: "Install it." };
const tested = (passed) => [{ device: "cuda", passed, checks: [{ name: "product", passed }] }];

test.for([
  [{ cuda: [provider] }, "CUDA still needs: CUDA provider.", { canFetch: true }],
  [{ cuda: [driver, provider] }, "NVIDIA driver: Install it.", { canFetch: true }],
  [{ cuda: [driver] }, "CUDA still needs: NVIDIA driver.", {}],
  [{ devices: [{ device: "cuda", problem: "no kernel image" }] }, "does not load: no kernel image.", {}],
  [{ selfTests: tested(false) }, "fails its self-test: product.", {}],
  [{ selfTests: tested(true) }, "CUDA works", { works: true }],
])("says where CUDA stands (%#)", ([checkup, words, flags]) => {
  expect(verdictOf({ cuda: [], devices: [], selfTests: [], ...checkup })).toEqual({
    message: expect.stringContaining(words),
    works: false,
    canFetch: false,
    ...flags,
  });
});
