import { codeOf, messageOf, UserError } from "../core/errors";
import { fetchByProxyIfSet } from "./proxy";

const MAX_REDIRECTS = 10;

/** An address as messages may show it: without a password, or the signature in its query. */
export function shown(url: string): string {
  const { origin, pathname } = new URL(url);
  return origin + pathname;
}

/** The server did not answer, or stopped answering. Another try may work. */
export class Unreachable extends UserError {
  constructor(url: string, reason: unknown) {
    const cause = (reason instanceof Error && reason.cause) || reason;
    super({
      problem: `${shown(url)} could not be fetched (${codeOf(cause)?.match(/^[A-Z_]+$/)?.[0] ?? messageOf(cause)}).`,
      fix: "Check the connection and any proxy, and try again: a download resumes where it stopped.",
    });
  }
}

export interface HttpRequest {
  url: string;
  /** A bearer token. Only the origin of `url` ever sees it. */
  token?: string;
  headers?: Record<string, string>;
  signal?: AbortSignal;
}

/** Follows redirects. A busy or failing server counts as unreachable; any other status is the caller's to judge. */
export async function get({ url, token, headers, signal }: HttpRequest): Promise<Response> {
  const home = new URL(url).origin;
  try {
    for (let hop = 0, next = new URL(url); hop <= MAX_REDIRECTS; hop++) {
      const authorization = token && next.origin === home ? { authorization: `Bearer ${token}` } : undefined;
      const response = await fetchByProxyIfSet(next, {
        headers: { ...headers, ...authorization },
        redirect: "manual",
        signal,
      });
      const { status } = response;
      const location = status >= 300 && status < 400 && response.headers.get("location");
      if (!location && status < 500 && status !== 429) return response;
      await response.body?.cancel();
      if (!location) throw new Error(`the server answered ${status}`);
      next = new URL(location, next);
    }
    throw new Error("too many redirects");
  } catch (error) {
    throw new Unreachable(url, error);
  }
}
