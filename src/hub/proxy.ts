import type { Dispatcher } from "undici";

/** Lower case wins, and an address with no scheme is HTTP, as for curl and the Python tools. */
function proxyFor(scheme: "http" | "https"): string {
  const name = `${scheme}_proxy`;
  const address = process.env[name] ?? process.env[name.toUpperCase()] ?? "";
  return address && !address.includes("://") ? `http://${address}` : address;
}

const agents = new Map<string, Dispatcher>();

type Request = Pick<RequestInit, "redirect" | "signal"> & { headers: Record<string, string> };

/** Node's own `fetch` ignores the proxy variables, and many clusters have no other way out. */
export async function fetchByProxyIfSet(url: URL, request: Request): Promise<Response> {
  const proxy = proxyFor(url.protocol === "https:" ? "https" : "http");
  if (!proxy) return fetch(url, request);
  const undici = await import("undici");
  if (!agents.has(proxy))
    agents.set(proxy, new undici.EnvHttpProxyAgent({ httpProxy: proxy, httpsProxy: proxy }));
  return (await undici.fetch(url, { ...request, dispatcher: agents.get(proxy) })) as Response;
}
