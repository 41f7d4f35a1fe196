import type { Widths } from "../scope";
import { type ConfiguredArchitecture, traceNetwork } from "./architecture";
import { bert, roberta } from "./bert";
import { type Config, ConfigError, isConfig } from "./config";
import { couplingsOf, type FamilyCoupling } from "./couplings";
import type { Family } from "./family";
import { gemma2, gemma3 } from "./gemma";
import { gptNeoX } from "./gpt-neox";
import { gpt2 } from "./gpt2";
import { llama, mistral, qwen2, qwen3, smolLm3 } from "./llama";
import { mamba } from "./mamba";
import { mixtral, qwen3Moe } from "./moe";
import { Names } from "./names";
import { opt } from "./opt";
import { phi3 } from "./phi3";
import { vit } from "./vit";

/** By `model_type`. */
const FAMILIES = new Map<string, Family>(
  Object.entries({
    llama,
    mistral,
    ministral: mistral,
    qwen2,
    qwen3,
    smollm3: smolLm3,
    phi3,
    gemma2,
    gemma3_text: gemma3,
    mixtral,
    qwen3_moe: qwen3Moe,
    gpt2,
    opt,
    gpt_neox: gptNeoX,
    mamba,
    bert,
    roberta,
    "xlm-roberta": roberta,
    vit,
  }),
);

export const SUPPORTED_MODEL_TYPES: readonly string[] = [...FAMILIES.keys()];

/**
 * The network that a config describes, without reading a weight or loading ONNX Runtime. Given a
 * checkpoint's tensor names, parameters are named as they are there. Throws a ConfigError.
 */
export function architectureOf(
  config: Config,
  tensorNames?: ReadonlySet<string>,
  widths?: Widths,
): ConfiguredArchitecture {
  const tower = textTowerOf(config);
  const traced = tower
    ? buildTower(tower, tensorNames, widths)
    : build(config, new Names(tensorNames), widths);

  function widened() {
    const { llama } = traced.resizing;
    // Whatever else reads the residual stream, such as a head that is only copied, would no longer fit it.
    const isForeign = (name: string) => !traced.parameters.has(name) && !DERIVED_TENSORS.test(name);
    if (!llama || tower || [...(tensorNames ?? [])].some(isForeign)) return undefined;
    const wider = { ...config, hidden_size: llama.width + 1, head_dim: llama.headSize };
    return build(wider, new Names(tensorNames), widths).parameters;
  }
  let couplings: FamilyCoupling[] | undefined;
  return { ...traced, couplings: () => (couplings ??= couplingsOf(traced, widened())) };
}

/** What a checkpoint may hold beside its parameters, and loaders work out again: a tied head's copy, and rotations. */
export const DERIVED_TENSORS = /^lm_head\.weight$|\.inv_freq$/;

function buildTower(tower: Config, tensorNames?: ReadonlySet<string>, widths?: Widths) {
  try {
    return build(tower, new Names(tensorNames, true), widths);
  } catch (error) {
    throw error instanceof ConfigError ? new ConfigError(`text_config.${error.field}`, error) : error;
  }
}

const isSupported = (type: unknown) => typeof type === "string" && FAMILIES.has(type);

/** The config of a multimodal model's language model, with what it inherits. */
export function textTowerOf({ model_type, text_config, tie_word_embeddings }: Config): Config | undefined {
  if (isSupported(model_type) || !isConfig(text_config) || !isSupported(text_config.model_type))
    return undefined;
  const tie = tie_word_embeddings || (text_config.tie_word_embeddings ?? tie_word_embeddings ?? undefined);
  return { ...text_config, architectures: undefined, tie_word_embeddings: tie };
}

function build(config: Config, names: Names, widths?: Widths) {
  const type = config.model_type;
  const family = typeof type === "string" && FAMILIES.get(type);
  if (family) return traceNetwork(type, family(config, names), widths);
  throw new ConfigError("model_type", {
    problem:
      type === undefined
        ? "The config has no model_type."
        : `The model type ${JSON.stringify(type)} is not supported.`,
    fix: `Use a model of a supported type (${SUPPORTED_MODEL_TYPES.join(", ")}), or export this one to ONNX and open that file.`,
  });
}
