import { cast, equal, type Expr, gather, lengthOf, max, mul, sum, unsqueeze } from "../../../graph";
import type { State } from "../../model";
import type { Scope } from "../../scope";
import type { Config } from "../config";
import { keepingBlocks, type Network, type Resizing, type Step } from "../family";
import { joinNames, type Names } from "../names";
import { softCap } from "./activations";
import { carrying, KEPT, paddingMask, readLabels, readTask } from "./heads";
import { positions } from "./positions";

/** What lies around a causal model's blocks. */
export interface Decoder {
  /** Module names: the base model, the table and the blocks within it, and the head beside it. */
  paths: { base: string; embedding: string; blocks: string; head?: string };
  vocabularySize: number;
  embeddingWidth: number;
  contextLength: number;
  tied: boolean;
  logitCap?: number | null;
  /** From token embeddings to the first block's input. Like `finish`, it is built in the base model's scope. */
  start?(scope: Scope, embedded: Expr): Expr;
  blocks: readonly Step[];
  resizing?: Resizing;
  /** From the last block's output to the head's input. */
  finish(scope: Scope, hidden: Expr): Expr;
}

/** A causal model with the head that its config names: next tokens, a class, or none. */
export function decoderNetwork(config: Config, names: Names, decoder: Decoder): Network {
  const { paths, vocabularySize, embeddingWidth, contextLength, blocks } = decoder;
  const task = readTask(config, ["causal-lm", "classification"], "causal-lm");
  const labels = task === "classification" ? readLabels(config) : undefined;
  const base = names.base(paths.base, paths.blocks, { bare: task === "features" });
  const inBase = (scope: Scope) => (base ? scope.in(base) : scope);

  const [ownTable, ownHead] = [joinNames(base, paths.embedding), names.head(paths.head ?? "lm_head")];
  const table = decoder.tied ? names.module(ownTable, ownHead) : ownTable;
  const lmHead = decoder.tied ? table : ownHead;

  function embed(scope: Scope, state: State): State {
    const embedded = gather(
      scope.parameter(`${table}.weight`, [vocabularySize, embeddingWidth]),
      state.input_ids!,
    );
    return carrying(state, decoder.start?.(inBase(scope), embedded) ?? embedded);
  }

  function head(scope: Scope, state: State): State {
    const hidden = decoder.finish(inBase(scope), state.hidden!);
    if (task === "features") return { last_hidden_state: hidden };
    if (labels) return { logits: scope.linear("score", lastToken(hidden, state), labels.length, KEPT) };
    return { logits: softCap(scope.linear(lmHead, hidden, vocabularySize, KEPT), decoder.logitCap) };
  }

  const inputs = task === "causal-lm" ? ["input_ids"] : ["input_ids", "attention_mask"];
  const modality = { kind: "text", inputs, contextLength, vocabularySize } as const;
  const resizing = {
    blocks: keepingBlocks(),
    ...decoder.resizing,
    tiedHead: decoder.tied && task === "causal-lm",
  };
  return { task, labels, modality, embed, blockPath: joinNames(base, paths.blocks), blocks, head, resizing };
}

/** Each sequence's last token that is not padding. */
function lastToken(hidden: Expr, state: State): Expr {
  const places = positions(lengthOf(hidden, 1));
  const mask = paddingMask(state);
  const last = max(mask ? mul(mask, places) : places, -1, { keepAxes: true });
  return sum(mul(hidden, unsqueeze(cast(equal(places, last), "float32"), -1)), 1);
}
