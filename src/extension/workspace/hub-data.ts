import { messageOf, UserError } from "../../core/errors";
import { hubReference, isHubAddress } from "../../hub/reference";
import type { Engine } from "../engine/engine";
import type { DataPurpose } from "../settings";
import { enter, type Position } from "../ui/pick";
import { withoutLinks } from "../ui/plain-text";

const addressOf = (text: string) => (isHubAddress(text) ? text : `hf://${text}`);

function objection(text: string): string | undefined {
  try {
    return text ? void hubReference(addressOf(text), "dataset") : "Name a data set.";
  } catch (error) {
    return withoutLinks(messageOf(error));
  }
}

/** Asks for a data set on the hub, and fetches it now, as a job that shows its progress and can be cancelled. */
export async function askHubData(engine: Engine, purpose: DataPurpose, position: Position): Promise<string> {
  let asked = {
    prompt: "owner/name, with /a/path inside it if you like, or the address of its page",
    value: "",
  };
  for (;;) {
    const value = await enter({ ...position, ...asked, objection });
    const options = { files: [addressOf(value)] };
    try {
      const request = purpose === "calibration" ? { data: options } : { evaluation: options };
      await engine.run("fetchData", request, { title: `Fetching ${value}` });
      return addressOf(value);
    } catch (error) {
      if (!(error instanceof UserError)) throw error;
      asked = { prompt: withoutLinks(error.message), value };
    }
  }
}
