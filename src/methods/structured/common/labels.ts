import { labelChecks } from "../../common/labels";

export const { lacksCrossEntropy, requireLabels } = labelChecks("activation-norm with repair=true");
