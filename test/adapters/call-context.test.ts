import { AsyncLocalStorage } from 'node:async_hooks';
import { createSocket } from 'node:dgram';
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { once } from 'node:events';
import { readdirSync, writeFileSync } from 'node:fs';
import { Agent } from 'node:http';
import { Socket } from 'node:net';
import { join } from 'node:path';
import { broadcastChannelTransport, memoryNetwork } from 'covey-cache';
import { dnsFront } from 'covey-cache/dns';
import { ftpOrigin, serveFtp } from 'covey-cache/ftp';
import { httpHandler, httpOrigin, serveHttp } from 'covey-cache/http';
import { diskStore, tcpTransport } from 'covey-cache/node';
import { memoryOrigin } from 'covey-cache/testing';
import { webSocketRelay, webSocketTransport } from 'covey-cache/websocket';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import { KeyedQueue } from '../../src/adapters/shared/file-system/keyed-queue.js';
import { ask, dial, ftpControl, lasting, webServer } from '../support/loopback.js';
import { scratchFolder } from '../support/scratch.js';
import { bytes, until } from '../support/transport-rig.js';
import { readAll } from '../support/trees.js';
import { query } from './servers/dns/packets.js';

const tenant = new AsyncLocalStorage<string>();
const TENANTS = ['a', 'b', 'c'];
const eachTenant = (work) => Promise.all(TENANTS.map((name) => tenant.run(name, work, name)));

/** Notes the tenant, and then sets one as some frameworks do, which must not reach a later request. */
function noteAndEnter(seen) {
  seen.push(tenant.getStore());
  tenant.enterWith('an earlier request');
}

/** An origin with a file for each tenant, which calls `onStat` with each path that is looked up. */
function watchedOrigin(onStat) {
  const origin = memoryOrigin({ files: Object.fromEntries(TENANTS.map((name) => [`/${name}`, name])) });
  const stat = (path, options) => {
    onStat(path);
    return origin.stat(path, options);
  };
  return { ...origin, stat };
}

describe("work that waits in a queue runs in its own caller's context", () => {
  test('KeyedQueue', async () => {
    const queue = new KeyedQueue();
    expect(await eachTenant(() => queue.run('k', async () => tenant.getStore()))).toEqual(TENANTS);
  });

  test('the content of a disk write', async () => {
    const store = lasting(await diskStore(scratchFolder()));
    const seen = new Set();
    async function* content(name) {
      for (let chunk = 0; chunk < 3; chunk++) {
        seen.add(`${name} ${tenant.getStore()}`);
        yield new Uint8Array(200_000);
      }
    }
    await eachTenant((name) => store.write('k', content(name)));
    expect(seen).toEqual(new Set(['a a', 'b b', 'c c']));
  });

  test("a disk store's warning of a damaged blob", async () => {
    const folder = scratchFolder();
    const store = lasting(await diskStore(folder));
    for (let key = 0; key < 30; key++) await store.write(`${key}`, bytes('x'));
    const blobs = join(folder, 'covey-store-v1', 'blobs');
    for (const name of readdirSync(blobs)) writeFileSync(join(blobs, name), '');
    const seen = [];
    const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => void seen.push(tenant.getStore()));
    onTestFinished(() => warn.mockRestore());
    await eachTenant(() => store.list('').next());
    expect(seen.sort()).toEqual(TENANTS.flatMap((name) => Array(30).fill(name)));
  });

  test('the requests of an HTTP listing, to which tracing adds the headers of the current trace', async () => {
    const files = TENANTS.flatMap((name) => Array.from({ length: 8 }, (_, n) => [`/${name}/${n}`, '']));
    const origin = httpOrigin(lasting(await serveHttp(memoryOrigin({ files: Object.fromEntries(files) }))).url);
    const seen = new Set();
    const onRequest = ({ request }) => seen.add(`${request.path[1]} ${tenant.getStore()}`);
    subscribe('http.client.request.start', onRequest);
    onTestFinished(() => void unsubscribe('http.client.request.start', onRequest));
    await eachTenant((name) => origin.list(`/${name}`));
    expect(seen).toEqual(new Set(['a a', 'b b', 'c c']));
  });

  test('the data connection of an FTP download, over a control connection that another tenant opened', async () => {
    const origin = ftpOrigin(lasting(await serveFtp(watchedOrigin(() => {}))).url, { maxConnections: 1 });
    const seen = [];
    const connect = Socket.prototype.connect;
    const spy = vi.spyOn(Socket.prototype, 'connect').mockImplementation(function (...args) {
      seen.push(tenant.getStore());
      return connect.apply(this, args);
    });
    onTestFinished(() => spy.mockRestore());
    await eachTenant((name) => readAll(origin, `/${name}`));
    expect(new Set(seen)).toEqual(new Set(TENANTS));
  });

  test('a request that is pipelined behind another to httpHandler', async () => {
    const seen = [];
    const handler = httpHandler(watchedOrigin((path) => seen.push(`${path} ${tenant.getStore()}`)));
    const url = await webServer((request, response) => tenant.run(request.url[1], handler, request, response));
    const requests = TENANTS.map((name) => `GET /${name} HTTP/1.1\r\nhost: x\r\n\r\n`);
    dial(Number(new URL(url).port))
      .resume()
      .write(requests.join(''));
    await until(() => expect(seen).toHaveLength(3));
    expect(seen).toEqual(['/a a', '/b b', '/c c']);
  });
});

describe("a server's requests inherit neither from whoever started it nor from each other", () => {
  const start = async (serve) => lasting(await tenant.run('the starter', serve));

  test('serveHttp', async () => {
    const seen = [];
    const origin = watchedOrigin(() => noteAndEnter(seen));
    const server = await start(() => serveHttp(origin));
    const agent = new Agent({ keepAlive: true });
    onTestFinished(() => agent.destroy());
    for (const path of ['/a', '/b']) await ask(server, path, { agent });
    expect(seen).toEqual([undefined, undefined]);
  });

  test('serveFtp', async () => {
    const seen = [];
    const origin = watchedOrigin(() => noteAndEnter(seen));
    const client = await ftpControl(await start(() => serveFtp(origin)));
    for (const path of ['/a', '/b']) await client.say(`SIZE ${path}`);
    expect(seen).toEqual([undefined, undefined]);
  });

  test('dnsFront', async () => {
    const seen = [];
    const node = { request: async () => noteAndEnter(seen) };
    const { host, port } = await start(() => dnsFront({ node, server: 's' }));
    const client = createSocket('udp4');
    onTestFinished(() => void client.close());
    for (const name of ['a.test', 'b.test']) {
      client.send(query(name), port, host);
      await once(client, 'message');
    }
    expect(seen).toEqual([undefined, undefined]);
  });

  test("webSocketRelay, and its clients' token functions", async () => {
    const seen = [];
    const authorize = () => noteAndEnter(seen) ?? true;
    const token = () => noteAndEnter(seen) ?? 'token';
    const { port } = await start(() => webSocketRelay({ WebSocketServer, authorize }));
    const url = `ws://127.0.0.1:${port}`;
    for (const id of ['a', 'b']) await start(() => webSocketTransport({ url, id, token, WebSocket }));
    expect(seen).toEqual(Array(4).fill(undefined));
  });
});

const network = memoryNetwork();

test.each([
  ['memoryNetwork', (id) => network.transport(id)],
  ['tcpTransport', async () => lasting(await tcpTransport())],
  ['broadcastChannelTransport', (id) => lasting(broadcastChannelTransport({ id, channel: 'call-context' }))],
])('a frame arrives in the context of neither its sender nor whoever opened the transport: %s', async (_, open) => {
  const [a, b] = await tenant.run('the opener', () => Promise.all(['a', 'b'].map(open)));
  const arrival = (from, to) =>
    new Promise((resolve) => {
      to.listen(() => resolve(tenant.getStore()));
      tenant.run('the sender', () => from.send(to.id, bytes('x')));
    });
  expect([await arrival(a, b), await arrival(b, a)]).toEqual([undefined, undefined]);
});
