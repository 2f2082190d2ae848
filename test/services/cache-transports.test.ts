import { MessageChannel, Worker } from 'node:worker_threads';
import { connect } from '@nats-io/transport-node';
import { createCache } from 'covey-cache';
import { etcdMembership } from 'covey-cache/etcd';
import { natsTransport } from 'covey-cache/nats';
import { redisMembership, redisTransport } from 'covey-cache/redis';
import { webSocketRelay, webSocketTransport } from 'covey-cache/websocket';
import { Redis } from 'ioredis';
import { createClient } from 'redis';
import { expect, onTestFinished, test } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import { bundled } from '../support/bundle.js';
import { converse, startProgram } from '../support/programs.js';
import { startEtcd, startNats, startRedis } from '../support/servers.js';
import { until } from './fleet/fleet.js';
import { cacheHandlers } from './fleet/remote-cache.js';

const IDS = ['a', 'b', 'c'];

/** Things are closed in the reverse of the order in which they were opened. */
function owned(thing, close = 'close') {
  onTestFinished(async () => void (await thing[close]()));
  return thing;
}

function local(transport, peers) {
  const handlers = cacheHandlers(owned(createCache({ transport: owned(transport), peers })));
  return async (name, ...args) => handlers[name](...args);
}

async function thread(id, ports) {
  const options = { workerData: { id, peers: IDS, ports }, transferList: Object.values(ports ?? {}) };
  const worker = owned(new Worker(await bundled('thread'), options), 'terminate');
  return converse(worker, (note) => worker.postMessage(note));
}

const fleets = {
  async 'Redis pub/sub, with members in Redis and both clients'() {
    const { host, port } = owned(await startRedis(), 'stop');
    const clients = [
      owned(new Redis(port, host), 'disconnect'),
      owned(new Redis(port, host), 'disconnect'),
      owned(await createClient({ socket: { host, port } }).connect(), 'destroy'),
    ];
    const join = async (client, i) => local(await redisTransport(client, { id: IDS[i] }), redisMembership(client));
    return Promise.all(clients.map(join));
  },
  async 'NATS, with members in etcd'() {
    const nats = owned(await startNats(), 'stop');
    const etcd = owned(await startEtcd(), 'stop');
    const join = async (id) => {
      const connection = owned(await connect({ servers: `${nats.host}:${nats.port}` }));
      const peers = etcdMembership({ endpoints: [`http://${etcd.host}:${etcd.port}`] });
      return local(await natsTransport(connection, { id }), peers);
    };
    return Promise.all(IDS.map(join));
  },
  async 'a WebSocket relay'() {
    const token = 'a token for this test';
    const url = `ws://127.0.0.1:${owned(await webSocketRelay({ WebSocketServer, token })).port}`;
    return Promise.all(IDS.map(async (id) => local(await webSocketTransport({ url, id, token, WebSocket }), IDS)));
  },
  'the ports of worker threads'() {
    const [ab, ac, bc] = IDS.map(() => new MessageChannel());
    return [
      thread('a', { b: ab.port1, c: ac.port1 }),
      thread('b', { a: ab.port2, c: bc.port1 }),
      thread('c', { a: ac.port2, b: bc.port2 }),
    ];
  },
  'a broadcast channel between threads': () => IDS.map((id) => thread(id)),
  async 'node:cluster'() {
    const primary = owned(await startProgram(await bundled('cluster')), 'kill');
    return IDS.map((_, index) => primary.call.bind(undefined, 'relay', index));
  },
};

test.each(Object.keys(fleets))('three caches are coherent over %s', async (name) => {
  const nodes = await Promise.all(await fleets[name]());
  const [a, b, c] = nodes;
  const onAll = (...call) => Promise.all(nodes.map((node) => node(...call)));
  const thrice = (value) => [value, value, value];
  await until('all have leases', async () =>
    (await onAll('stats')).every(({ peers }) => peers.filter(({ leaseLeftMs }) => leaseLeftMs > 0).length === 2),
  );

  for (let round = 0; round < 30; round++) {
    const key = `key:${round % 10}`;
    const value = { round, at: new Date(round), big: BigInt(round) };
    await nodes[round % 3]('set', key, value, { tags: ['all'] });
    expect(await onAll('get', key)).toEqual(thrice(value));
    expect(await onAll('getCached', key)).toEqual(thrice(value));
  }
  await b('delete', 'key:0');
  expect(await onAll('get', 'key:0')).toEqual(thrice(undefined));
  await c('deleteByTag', 'all');
  for (let i = 1; i < 10; i++) expect(await onAll('get', `key:${i}`)).toEqual(thrice(undefined));

  const loaded = await Promise.all(
    nodes.flatMap((node, i) => [node('loadSlowly', 'cold', i), node('loadSlowly', 'cold', i)]),
  );
  expect(new Set(loaded).size).toBe(1);
  expect((await onAll('stats')).map(({ loads }) => loads).sort()).toEqual([0, 0, 1]);

  await Promise.all(Array.from({ length: 10 }, () => onAll('increment', 'count')));
  expect(await onAll('get', 'count')).toEqual(thrice(30));

  const severalFrames = 'x'.repeat(1_500_000);
  await a('set', 'large', severalFrames);
  expect((await c('get', 'large')) === severalFrames).toBe(true);
  await onAll('close');
});
