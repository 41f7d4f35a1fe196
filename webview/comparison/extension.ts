import type { FromComparison, ToComparison } from "../../src/extension/panels/comparison-messages";
import { connect } from "../shared/host";

export const extension = connect<FromComparison, ToComparison>();

export const showLayers = (...records: string[]): void => extension.send({ kind: "showLayers", records });
