import { planBatches } from "../../src/calibration/batching";
import { InputMeter } from "../../src/calibration/measure";
import { gram } from "../../src/calibration/statistics";
import { costOf } from "../../src/graph/cost";
import { architectureOf } from "../../src/models/families/registry";
import { pretrainedModel } from "../../src/models/pretrained";
import { traceStages } from "../../src/models/trace";
import { BatchLimit } from "../../src/runtime/device-memory";

export const LLAMA_2_7B = {
  model_type: "llama",
  hidden_size: 4096,
  intermediate_size: 11008,
  num_attention_heads: 32,
  num_hidden_layers: 1,
  vocab_size: 32000,
  max_position_embeddings: 4096,
};

/** The batch that a device gets, and the cost of one run of each of a block's graphs. Only shapes are used. */
export async function blockTraffic(config, { device, memory, samples, tokens }) {
  const model = pretrainedModel({
    config,
    tensors: architectureOf(config).parameters,
    format: "hf",
    outputFormats: [],
  });
  const runtime = { device, memory, batches: new BatchLimit() };
  const trace = async (size) => {
    const types = { input_ids: { dtype: "int32", shape: [size, tokens] } };
    return traceStages(await model.stages(types, runtime), types);
  };
  const batchSize = planBatches(model, await trace(1), [{ size: samples }], runtime)[0].indices.length;
  const [, block] = await trace(batchSize);
  return {
    batchSize,
    measure: costOf(new InputMeter(model.layers, [gram]).probe(block).outputs),
    advance: costOf(Object.values(block.outputs)),
  };
}
