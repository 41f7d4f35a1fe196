import { readdirSync, readFileSync } from "node:fs";
import path from "node:path";
import { expect, test, vi } from "vitest";
import { newPath } from "../support/checkpoints";
import { cli, SAMPLE } from "../support/cli";
import { mockHub } from "./mock-hub";

test("the command prunes a gated model and scores it on chat messages, both from the hub", async () => {
  const token = "hf_notForTheRecord";
  const files = readdirSync(SAMPLE.model).map((name) => [name, readFileSync(path.join(SAMPLE.model, name))]);
  const template = "{% for message in messages %}{{ message.role }}: {{ message.content }}\n{% endfor %}";
  const repositories = {
    "models/acme/sample": { ...Object.fromEntries(files), "chat_template.jinja": template },
    "datasets/acme/chat": {
      "data/test.parquet": readFileSync(path.join(__dirname, "../fixtures/parquet/chat.parquet")),
    },
  };
  const { cache } = await mockHub(repositories, { token });
  vi.stubEnv("HF_TOKEN", token);
  const out = newPath("modèle élagué");
  const flags = "--method magnitude --sparsity 0.5 --eval acme/chat --seq-len 8 --threads 1".split(" ");
  const { code, stdout, stderr } = await cli("prune", "acme/sample", flags, "--out", out);
  expect(code, stderr).toBe(0);
  expect(stderr).not.toContain("no chat template");
  const record = readFileSync(path.join(out, "sparselens-run.json"), "utf8");
  expect(JSON.parse(record).request.model).toContain(path.join(cache, "models--acme--sample", "snapshots"));
  expect(record + stdout + stderr).not.toContain(token);
  expect(readdirSync(out)).toContain("chat_template.jinja");
});
