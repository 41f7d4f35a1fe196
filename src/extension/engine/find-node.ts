import { execFile } from "node:child_process";
import path from "node:path";
import { promisify } from "node:util";
import { statOrNothing } from "../../core/files";
import { UserError } from "../../core/errors";

const OLDEST = { major: 20, minor: 19 };
const PROBE_TIMEOUT_MS = 5000;

async function isUsable(node: string): Promise<boolean> {
  const { stdout } = await promisify(execFile)(node, ["--version"], { timeout: PROBE_TIMEOUT_MS }).catch(
    () => ({
      stdout: "",
    }),
  );
  const [major = 0, minor = 0] = /^v(\d+)\.(\d+)/.exec(stdout)?.slice(1).map(Number) ?? [];
  return major > OLDEST.major || (major === OLDEST.major && minor >= OLDEST.minor);
}

/**
 * The Node for the engine: the configured one, else the first on the search path that is new enough.
 * Undefined leaves the editor's own, the last resort because Electron restricts large buffers.
 */
export async function findNode(
  configured: string | undefined,
  searchPath = process.env.PATH ?? "",
): Promise<string | undefined> {
  if (configured) {
    if (await isUsable(configured)) return configured;
    throw new UserError({
      problem: `${configured} is not Node.js ${OLDEST.major}.${OLDEST.minor} or later.`,
      fix: "Correct or clear the setting sparselens.nodePath.",
    });
  }
  const name = process.platform === "win32" ? "node.exe" : "node";
  for (const folder of searchPath.split(path.delimiter).filter((entry) => path.isAbsolute(entry))) {
    const node = path.join(folder, name);
    if ((await statOrNothing(node)) && (await isUsable(node))) return node;
  }
  return undefined;
}
