// Continues a prompt greedily in llama.cpp, with each of some GGUF files. Its argument and its answer are JSON.
import { pathToFileURL } from "node:url";

const { library, files, prompt, count } = JSON.parse(process.argv[2]);
const { getLlama } = await import(pathToFileURL(library));
const llama = await getLlama({
  gpu: false,
  build: "never",
  skipDownload: true,
  maxThreads: 1,
  logLevel: "error",
});

const answers = {};
for (const [name, modelPath] of Object.entries(files)) {
  const model = await llama.loadModel({ modelPath });
  const context = await model.createContext({ contextSize: 64, threads: 1 });
  const ids = model.tokenize(prompt);
  const steps = [];
  const options = { temperature: 0, yieldEogToken: true };
  for await (const step of context.getSequence().evaluateWithMetadata(ids, { confidence: true }, options))
    if (steps.push(step) === count) break;
  answers[name] = { ids, steps };
  await model.dispose();
}
console.log(JSON.stringify(answers));
