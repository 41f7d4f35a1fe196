import type { Dataset } from "../../data/dataset";
import type { WeightSource } from "../../models/model";
import { meanLoss, TEACHER } from "../../training";
import type { Details } from "../method";
import type { Decisions } from "./options";
import type { Setting } from "./setting";

/** A pruned model as distillation takes it over. */
export interface Fitted {
  readonly weights: WeightSource;
  /** How far pruning moved a layer's weights, as a root mean square. */
  moved(tensor: string): Promise<number>;
  /** A source's samples with what they bring to the dense network's last stage, under `prefix`, if that was kept. */
  withStates?(source: number, prefix: string): Promise<Dataset>;
  readonly decisions?: Partial<Decisions>;
  readonly details?: Details;
}

/** The part of the trainer's options that compares the model with the dense one. */
export const imitating = ({ model, dense, runtime, batchSize }: Setting) => ({
  model,
  runtime,
  batchSize,
  distillation: { teacher: dense.weights, model: dense },
});

export const heldOutData = async ({ heldOut }: Setting, { withStates }: Fitted): Promise<Dataset> =>
  (await withStates?.(1, TEACHER)) ?? heldOut;

/** How far the outputs are from the dense model's on the held-out samples: for logits, by KL divergence. */
export const heldOutLoss = async (setting: Setting, fitted: Fitted): Promise<number> =>
  meanLoss({ ...imitating(setting), weights: fitted.weights, data: await heldOutData(setting, fitted) });
