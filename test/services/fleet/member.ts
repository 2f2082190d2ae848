// One process of a fleet. Its source is the test that started it.
import { createCache } from 'covey-cache';
import { etcdMembership } from 'covey-cache/etcd';
import { tcpTransport } from 'covey-cache/node';
import { redisMembership } from 'covey-cache/redis';
import { serveParent } from '../../support/programs.js';

const engines = {
  etcd: (port) => etcdMembership({ endpoints: [`http://127.0.0.1:${port}`] }),
  async redis(port) {
    const { Redis } = await import('ioredis');
    return redisMembership(new Redis(port, '127.0.0.1', { retryStrategy: () => 100 }).on('error', () => {}));
  },
};

let transport;
let cache;

const source = serveParent({
  async open({ engine, enginePort, port, leaseMs }) {
    transport = await tcpTransport({ port });
    cache = createCache({
      transport,
      peers: await engines[engine](enginePort),
      leaseMs,
      maxEntries: 10_000,
      load: (key) => source('load', key),
      write: (key, value, { fence }) => source('write', key, value, fence),
    });
    cache.on('error', (error) => source('complain', error.stack ?? String(error)));
    return transport.id;
  },
  get: (key) => cache.get(key),
  getCached: (key) => cache.getCached(key),
  getMany: (keys) => cache.getMany(keys),
  set: (key, value) => cache.set(key, value),
  invalidate: (key) => cache.invalidate(key),
  locate: (key) => cache.locate(key),
  stats: () => cache.stats(),
  async close() {
    await cache.close();
    await transport.close();
  },
});
