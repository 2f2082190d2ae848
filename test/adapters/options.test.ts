import cluster from 'node:cluster';
import { EventEmitter } from 'node:events';
import { broadcastChannelTransport, createCache, memoryStore, messagePortTransport } from 'covey-cache';
import { dnsBack, dnsFront } from 'covey-cache/dns';
import { etcdMembership } from 'covey-cache/etcd';
import { ftpOrigin, serveFtp } from 'covey-cache/ftp';
import { httpHandler, httpOrigin, serveHttp, webdavOrigin } from 'covey-cache/http';
import { keyvStore } from 'covey-cache/keyv';
import { kubernetesMembership } from 'covey-cache/kubernetes';
import { natsTransport } from 'covey-cache/nats';
import { clusterWorker, diskStore, folderOrigin, hostFleet, tcpTransport } from 'covey-cache/node';
import { observeCache, traceCache } from 'covey-cache/otel';
import { redisMembership, redisTransport } from 'covey-cache/redis';
import {
  cacheModel,
  checkLinearizable,
  injectFaults,
  memoryOrigin,
  Simulation,
  transportConformance,
} from 'covey-cache/testing';
import { webSocketRelay, webSocketTransport } from 'covey-cache/websocket';
import { expect, onTestFinished, test } from 'vitest';
import { lasting, webServer } from '../support/loopback.js';
import { scratchFolder } from '../support/scratch.js';

const bytes = new Uint8Array(1);
const unused = () => expect.unreachable('the call was not refused');
const redis = { eval: unused, publish: unused, duplicate: unused };
const nats = { publish: unused, subscribe: unused, flush: unused };
const cache = () => lasting(createCache());
const emptyServer = () => webServer((_, response) => response.writeHead(404).end());

/** Makes this process pass for a worker whose primary has gone. */
function clusterMembership() {
  cluster.worker = Object.assign(new EventEmitter(), { id: 1, isConnected: () => false });
  onTestFinished(() => void delete cluster.worker);
  const { transport, peers } = clusterWorker();
  lasting(transport);
  return peers;
}

/** A row for each method of each object: the object is opened, and the method is called with the options last. */
function methodsOf(objects, methods) {
  return Object.entries(objects).flatMap(([name, open]) =>
    Object.entries(methods).map(([method, args]) => [
      `${name}: ${method}`,
      async (options) => (await open())[method](...args, options),
    ]),
  );
}

const FACTORIES = {
  broadcastChannelTransport,
  messagePortTransport,
  tcpTransport,
  webSocketTransport,
  webSocketRelay,
  natsTransport: (options) => natsTransport(nats, options),
  redisTransport: (options) => redisTransport(redis, options),
  redisMembership: (options) => redisMembership(redis, options),
  etcdMembership,
  kubernetesMembership,
  hostFleet: (options) => hostFleet('shop', options),
  folderOrigin: (options) => folderOrigin(scratchFolder(), options),
  httpOrigin: async (options) => httpOrigin(await emptyServer(), options),
  webdavOrigin: async (options) => webdavOrigin(await emptyServer(), options),
  ftpOrigin: async (options) => ftpOrigin(lasting(await serveFtp(memoryOrigin())).url, options),
  memoryOrigin,
  serveHttp: (options) => serveHttp(memoryOrigin(), options),
  httpHandler: (options) => httpHandler(memoryOrigin(), options),
  serveFtp: (options) => serveFtp(memoryOrigin(), options),
  dnsFront,
  dnsBack,
  observeCache: (options) => observeCache(cache(), options),
  traceCache: (options) => traceCache(cache(), options),
  Simulation: (options) => new Simulation(options),
  checkLinearizable: (options) => checkLinearizable(cacheModel, [], options),
  transportConformance: (options) => transportConformance(unused, options),
};

const { httpOrigin: http, ftpOrigin: ftp, folderOrigin: folder, webdavOrigin: webdav } = FACTORIES;
const WRITABLE_ORIGINS = { folderOrigin: folder, webdavOrigin: webdav, memoryOrigin };
const MEMBERSHIPS = {
  redisMembership: () => redisMembership(redis),
  etcdMembership: async () => etcdMembership({ endpoints: [await emptyServer()] }),
  kubernetesMembership: async () => kubernetesMembership({ server: await emptyServer(), namespace: 'shop' }),
  clusterWorker: clusterMembership,
  async hostFleet() {
    const { transport, peers } = await hostFleet('shop', { folder: scratchFolder() });
    lasting(transport);
    return peers;
  },
};

test.each([
  ...Object.entries(FACTORIES),
  ...methodsOf(
    { memoryStore, diskStore: async () => lasting(await diskStore(scratchFolder())) },
    { read: ['k'], write: ['k', bytes] },
  ),
  ...methodsOf({ ...WRITABLE_ORIGINS, httpOrigin: http, ftpOrigin: ftp }, { list: ['/'], stat: ['/f'], read: ['/f'] }),
  ...methodsOf(WRITABLE_ORIGINS, { write: ['/f', bytes], remove: ['/f'] }),
  ...methodsOf(MEMBERSHIPS, { read: ['fleet'], swap: ['fleet', undefined, 'next'] }),
  ...methodsOf({ Simulation: () => new Simulation() }, { cut: ['a', 'b'], transcript: [], mermaid: [] }),
  ...methodsOf(
    { traceCache: () => traceCache(cache()) },
    { get: ['k'], getOrSet: ['k', () => 1], set: ['k', 1], delete: ['k'], namespace: ['n'], wrap: [() => 1] },
  ),
  ['Simulation: the network option', (network) => new Simulation({ network })],
  ['Simulation: a change to network', (conditions) => Object.assign(new Simulation().network, conditions)],
  ['injectFaults', (options) => injectFaults(new Simulation(), { nodes: [], durationMs: 0, leaseMs: 1, ...options })],
  ['keyvStore: setMany', (entry) => keyvStore(cache()).setMany([{ key: 'k', value: 1, ...entry }])],
])('a misspelt option is refused by name: %s', async (_, call) => {
  await expect(async () => call({ sigal: 1 })).rejects.toThrow(/^INVALID_ARGUMENT: .* has no option "sigal"/);
});
