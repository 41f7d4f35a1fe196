import { once } from "node:events";
import { createServer } from "node:http";
import { connect } from "node:net";
import { afterEach, expect, onTestFinished, test, vi } from "vitest";
import { get } from "../../src/hub/http";
import { expectRefusal } from "../support/checkpoints";
import { serve } from "./mock-hub";

afterEach(() => void vi.unstubAllEnvs());

/** A server, and a proxy that leads only to it. `tunnels` holds what the proxy was asked. */
async function behindProxy() {
  const server = await serve((_, response) => response.writeHead(200, { connection: "close" }).end("hello"));
  const { host, port } = new URL(server.url);
  const tunnels = [];
  const proxy = createServer().on("connect", ({ url, headers }, client) => {
    tunnels.push({ url, ...headers });
    if (url !== host) return void client.end("HTTP/1.1 403 Forbidden\r\n\r\n");
    client.write("HTTP/1.1 200 OK\r\n\r\n");
    client.pipe(connect(Number(port), "127.0.0.1")).pipe(client);
  });
  await once(proxy.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void proxy.close());
  for (const name of ["http_proxy", "https_proxy", "HTTP_PROXY", "HTTPS_PROXY"]) vi.stubEnv(name, undefined);
  vi.stubEnv("no_proxy", "");
  return { ...server, host, tunnels, proxy: `127.0.0.1:${proxy.address().port}` };
}

test.each([
  ["HTTP_PROXY", "http://"],
  ["http_proxy", ""],
])("a request goes through %s, which is not told the token", async (name, scheme) => {
  const { url, host, proxy, tunnels, requests } = await behindProxy();
  vi.stubEnv(name, scheme + proxy);
  expect(await (await get({ url, token: "secret" })).text()).toBe("hello");
  expect(tunnels.map((tunnel) => tunnel.url)).toEqual([host]);
  expect(JSON.stringify(tunnels)).not.toContain("secret");
  expect(requests[0].authorization).toBe("Bearer secret");
});

test("a host in no_proxy, or of the other scheme, is asked directly", async () => {
  const { url, proxy, tunnels, requests } = await behindProxy();
  vi.stubEnv("HTTPS_PROXY", proxy);
  await (await get({ url })).text();
  vi.stubEnv("HTTP_PROXY", proxy);
  vi.stubEnv("no_proxy", "localhost,127.0.0.1");
  await (await get({ url })).text();
  expect([tunnels.length, requests.length]).toEqual([0, 2]);
});

test("a proxy that refuses is explained, without its password", async () => {
  const { proxy, tunnels } = await behindProxy();
  const elsewhere = new URL((await serve(expect.unreachable)).url).host;
  vi.stubEnv("HTTPS_PROXY", `http://me:secret@${proxy}`);
  await expectRefusal(
    () => get({ url: `https://${elsewhere}/` }),
    /^(?!.*secret).*could not be fetched.*proxy/s,
  );
  expect(tunnels).toMatchObject([{ url: elsewhere, "proxy-authorization": `Basic ${btoa("me:secret")}` }]);
});
