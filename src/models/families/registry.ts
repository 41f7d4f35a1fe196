import { type FamilyArchitecture, traceNetwork } from "./architecture";
import { bert, roberta } from "./bert";
import { type Config, ConfigError, isConfig } from "./config";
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
export function architectureOf(config: Config, tensorNames?: ReadonlySet<string>): FamilyArchitecture {
  const tower = textTowerOf(config);
  if (!tower) return build(config, new Names(tensorNames));
  try {
    return build(tower, new Names(tensorNames, true));
  } catch (error) {
    throw error instanceof ConfigError ? new ConfigError(`text_config.${error.field}`, error) : error;
  }
}

const isSupported = (type: unknown) => typeof type === "string" && FAMILIES.has(type);

/** The config of a multimodal model's language model, with what it inherits. */
function textTowerOf({ model_type, text_config, tie_word_embeddings }: Config): Config | undefined {
  if (isSupported(model_type) || !isConfig(text_config) || !isSupported(text_config.model_type))
    return undefined;
  const tie = tie_word_embeddings || (text_config.tie_word_embeddings ?? tie_word_embeddings ?? undefined);
  return { ...text_config, architectures: undefined, tie_word_embeddings: tie };
}

function build(config: Config, names: Names): FamilyArchitecture {
  const type = config.model_type;
  const family = typeof type === "string" && FAMILIES.get(type);
  if (family) return traceNetwork(type, family(config, names));
  throw new ConfigError("model_type", {
    problem:
      type === undefined
        ? "The config has no model_type."
        : `The model type ${JSON.stringify(type)} is not supported.`,
    fix: `Use a model of a supported type (${SUPPORTED_MODEL_TYPES.join(", ")}), or export this one to ONNX and open that file.`,
  });
}
