import type { Explanation } from "../../../src/extension/panels/shared-messages";
import { Banner } from "../../shared/controls";

/** Stands in for an answer that has not come, or never will. */
export const Waiting = ({ doing, failure }: { doing: string; failure?: Explanation }) =>
  failure ? (
    <Banner kind="error">
      {failure.problem} {failure.fix}
    </Banner>
  ) : (
    <div class="progress">
      <progress aria-label={doing} />
      <span class="muted">{doing}</span>
    </div>
  );
