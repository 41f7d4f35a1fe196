import { isObject, type JsonObject } from "../../../formats/json";
import { readRope } from "../../families/parts/rope-config";

/** A config's rotary settings, in either spelling. */
export function ropeSettings(config: JsonObject): JsonObject {
  const section = [config.rope_scaling, config.rope_parameters].find(isObject) ?? {};
  return {
    ...section,
    rope_type: section.rope_type ?? section.type ?? "default",
    rope_theta: section.rope_theta ?? config.rope_theta ?? 10_000,
  };
}

/** How many times slower each pair turns than without scaling, if that is all that the scaling does. */
export function ropeDivisors(
  config: JsonObject,
  headSize: number,
  contextLength: number,
): number[] | undefined {
  const defaults = { headSize, contextLength };
  const plain = readRope({ rope_theta: ropeSettings(config).rope_theta }, defaults).frequencies(1);
  const scaled = readRope(config, defaults);
  const [short, long] = [scaled.frequencies(1), scaled.frequencies(2 * contextLength)];
  const isFixed = short.length === plain.length && short.every((frequency, pair) => frequency === long[pair]);
  return isFixed && scaled.gain === 1 ? short.map((frequency, pair) => plain[pair]! / frequency) : undefined;
}
