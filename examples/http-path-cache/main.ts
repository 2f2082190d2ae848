// Two gateways and a regional relay in front of an HTTP origin. Neither the origin nor `fetch` knows of the caches.
// Run it with: npx tsx examples/http-path-cache/main.ts
import { once } from 'node:events';
import { createServer, type RequestListener, type Server } from 'node:http';
import type { AddressInfo } from 'node:net';
import { buffer } from 'node:stream/consumers';
import { type ActiveNode, createActiveNode, memoryNetwork } from 'covey-cache';
import { type HttpReply, type HttpRequest, httpProtocol } from './protocol.js';

const servers: Server[] = [];

async function listen(listener: RequestListener): Promise<string> {
  const server = createServer(listener).listen(0, '127.0.0.1');
  servers.push(server);
  await once(server, 'listening');
  return `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
}

const documents = new Map<string | undefined, Buffer>([['/motd', Buffer.from('hello')]]);
let originReads = 0;
const originUrl = await listen(async (request, response) => {
  if (request.method === 'PUT') documents.set(request.url, await buffer(request));
  else if (request.method === 'DELETE') documents.delete(request.url);
  else originReads++;
  const status = request.method !== 'GET' || documents.has(request.url) ? 200 : 404;
  response.writeHead(status, { 'cache-control': 'max-age=3600' }).end(documents.get(request.url));
});

/** Passes on no request headers, so no reply can depend on who asked. */
async function askOrigin({ method, path, body }: HttpRequest): Promise<HttpReply> {
  // Anything else could be read as part of the host.
  if (!path.startsWith('/')) return { status: 400, headers: {}, body: new Uint8Array() };
  const content = body.length > 0 ? Buffer.from(body) : undefined;
  const response = await fetch(originUrl + path, { method, body: content, redirect: 'manual' });
  const headers = { 'cache-control': response.headers.get('cache-control') ?? 'no-store' };
  return { status: response.status, headers, body: new Uint8Array(await response.arrayBuffer()) };
}

function gateway(node: ActiveNode<HttpRequest, HttpReply>): Promise<string> {
  return listen(async (request, response) => {
    try {
      const { method = 'GET', url: path = '/' } = request;
      const reply = await node.request('origin', { method, path, body: await buffer(request) });
      response.writeHead(reply.status, reply.headers).end(reply.body);
    } catch (error) {
      response.writeHead(502, { 'content-type': 'text/plain' }).end(String(error));
    }
  });
}

const network = memoryNetwork();
// The first update waits for a lease after the origin's node starts, so a demonstration wants a short one.
const common = { protocol: httpProtocol, leaseMs: 1000, timeoutMs: 15_000 };
const origin = createActiveNode({ ...common, transport: network.transport('origin'), serve: askOrigin });
const region = createActiveNode({ ...common, transport: network.transport('region') });
const east = createActiveNode({ ...common, transport: network.transport('east'), nextHop: () => 'region' });
const west = createActiveNode({ ...common, transport: network.transport('west'), nextHop: () => 'region' });
const urls = { east: await gateway(east), west: await gateway(west) };

async function show(at: keyof typeof urls, method: string, body?: string): Promise<void> {
  const response = await fetch(`${urls[at]}/motd`, { method, body });
  console.log(`${at} ${method}: ${response.status} "${await response.text()}", origin reads: ${originReads}`);
}

await show('east', 'GET');
await show('west', 'GET');
await show('east', 'PUT', 'goodbye');
await show('west', 'GET');
await show('west', 'DELETE');
await show('east', 'GET');
await show('west', 'GET');

await Promise.all([east, west, region, origin].map((node) => node.close()));
for (const server of servers) server.close().closeAllConnections();
