// The big-model section of peer.ts on its own, which needs neither Python nor ../shared: big.ts [CASE...]
import { bigModels } from "./big-models";

const names = process.argv.slice(2);
void bigModels(names.length > 0 ? names : undefined);
