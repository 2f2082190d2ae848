import { AsyncLocalStorage } from 'node:async_hooks';
import { createCache } from 'covey-cache';
import { afterAll, expect, test, vi } from 'vitest';
import { never, simulatedFleet } from './simulated-fleet.js';

const tenant = new AsyncLocalStorage();
const who = () => tenant.getStore() ?? 'nobody';
const TENANTS = Array.from({ length: 12 }, (_, n) => `t${n}`);
const asEach = (call) => Promise.all(TENANTS.map((name) => tenant.run(name, () => call(name))));
const THREE = ['a', 'b', 'c'];

afterAll(() => tenant.disable());

test('a loader runs in the context of its call, whichever frame wakes it', async () => {
  const { a, until } = await simulatedFleet(THREE, { load: who });
  expect(await until(asEach((name) => a.getOrSet(`own:${name}`, who)))).toEqual(TENANTS);
  expect(await until(asEach((name) => a.get(`option:${name}`)))).toEqual(TENANTS);
});

test('so does one that waited for its turn', async () => {
  const cache = createCache({ maxConcurrentLoads: 1 });
  expect(await asEach((name) => cache.getOrSet(name, who))).toEqual(TENANTS);
});

test('a batch runs in the context of its one call, and in none if it serves several', async () => {
  const lifetimes = [];
  const cache = createCache({ loadMany: (keys) => keys.map(who), ttlFor: () => void lifetimes.push(who()) });
  expect(await tenant.run('one', () => cache.getMany(['x', 'y']))).toEqual(['one', 'one']);
  expect(await asEach((name) => cache.get(name))).toEqual(TENANTS.map(() => 'nobody'));
  expect(lifetimes).toEqual(['one', 'one', ...TENANTS]);
});

test('a refresh runs in the context of the read that set it going', async () => {
  const fleet = await simulatedFleet(THREE, { load: who, ttlMs: 200, refreshAheadMs: 100 });
  const key = fleet.keyOf('b');
  await fleet.until(tenant.run('first', () => fleet.a.get(key)));
  await fleet.run(150);
  await fleet.until(tenant.run('second', () => fleet.a.get(key)));
  await fleet.run(30);
  expect(fleet.a.getCached(key)).toBe('second');
});

test.each([
  ['flush', (cache) => cache.flush()],
  ["another caller's update", (cache) => cache.update('k', () => 3)],
])('a write-back runs in the context of the set whose value it writes, when %s brings it on', async (_, bringOn) => {
  const writers = [];
  const write = (_key, value) => void writers.push([value, who()]);
  const { a, until } = await simulatedFleet(THREE, { load: () => 0, write, writeBackMs: 500 });
  await until(tenant.run('first', () => a.set('k', 1)));
  await until(tenant.run('second', () => a.set('k', 2)));
  await until(tenant.run('other', () => bringOn(a)));
  expect(writers[0]).toEqual([2, 'second']);
});

test('a watcher runs in the context of its watch, not of the write', async () => {
  const cache = createCache();
  const seen = [];
  await tenant.run('watcher', () => cache.watch('k', () => seen.push(who())));
  await tenant.run('writer', () => cache.set('k', 1));
  expect(seen).toEqual(['watcher']);
});

test('signals abort in the context of their own call, not of the close', async () => {
  const cache = createCache();
  const seen = [];
  const hang = (signal) => never(signal.addEventListener('abort', () => seen.push(who())));
  const calls = Promise.allSettled([
    tenant.run('loader', () => cache.getOrSet('k', (_key, { signal }) => hang(signal))),
    tenant.run('locker', () => cache.lock('l', ({ signal }) => hang(signal))),
  ]);
  await cache.locate('k').then(() => cache.locate('k'));
  await tenant.run('closer', () => cache.close());
  await calls;
  expect(seen).toEqual(['loader', 'locker']);
});

test("the transport, the engine and event listeners run in no caller's context", async () => {
  const fleet = await simulatedFleet(['a', 'b'], {}, { membership: true });
  const seen = new Set();
  const noting =
    (target, method) =>
    (...args) => {
      seen.add(`${method}: ${who()}`);
      return target[method](...args);
    };
  const host = fleet.simulation.start('c');
  const engine = fleet.engine.connect(host, true);
  const transport = { ...host.options.transport, send: noting(host.options.transport, 'send') };
  const peers = { ...engine, swap: noting(engine, 'swap') };
  const cache = tenant.run('creator', () => createCache({ ...host.options, transport, peers, leaseMs: 1000 }));
  cache.on('peer', () => seen.add(`peer: ${who()}`));
  await fleet.until(asEach((name) => cache.set(name, 1)));
  expect([...seen].sort()).toEqual(['peer: nobody', 'send: nobody', 'swap: nobody']);
});

test('shared work has no context even if the package was first loaded during a request', async () => {
  vi.resetModules();
  const { outsideCalls } = await tenant.run('first request', () => import('../../src/runtime/call-context.js'));
  outsideCalls(() => tenant.enterWith('careless listener'));
  expect(outsideCalls(who)).toBe('nobody');
});
