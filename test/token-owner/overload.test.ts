import { createCache } from 'covey-cache';
import { describe, expect, test, vi } from 'vitest';
import { deferred, failureOf, LEASE_MS, never, simulatedFleet } from './simulated-fleet.js';

describe('queued loads that nobody waits for', () => {
  test('are dropped in batches too, so callers are served as soon as the source recovers', async () => {
    let sourceMs = 2000;
    const loadMany = vi.fn((keys) => fleet.sleep(sourceMs).then(() => keys));
    const fleet = await simulatedFleet(['a'], { maxConcurrentLoads: 2, loadMany });
    let next = 0;
    const request = () => {
      const controller = new AbortController();
      void fleet.sleep(500).then(() => controller.abort(new Error('gave up')));
      return failureOf(fleet.a.getMany([`k${next++}`, `k${next++}`], { signal: controller.signal }));
    };
    const ask = async (count) => {
      const calls = [];
      while (calls.push(request()) < count) await fleet.run(50);
      return fleet.until(Promise.all(calls));
    };
    await ask(400);
    sourceMs = 80;
    await fleet.run(2000);
    expect(loadMany.mock.calls.length).toBeLessThan(25);
    expect(new Set(await ask(50))).toEqual(new Set(['no error']));
  });

  test('are dropped from a shared batch, after an invalidation, and for an update', async () => {
    const gate = deferred();
    const loadMany = vi.fn((keys) => gate.promise.then(() => keys));
    const fleet = await simulatedFleet(['a'], { maxConcurrentLoads: 1, loadMany });
    const controller = new AbortController();
    const { signal } = controller;
    const calls = [];
    for (const start of [
      () => [fleet.a.get('running')],
      () => [fleet.a.get('unwanted', { signal }), fleet.a.get('wanted')],
      () => [fleet.a.get('invalidated', { signal }), fleet.a.invalidate('invalidated')],
      () => [fleet.a.update('updated', () => 1, { signal })],
    ]) {
      calls.push(...start().map(failureOf));
      await fleet.run(1);
    }
    controller.abort();
    gate.resolve();
    await fleet.until(Promise.all(calls));
    await fleet.run(10);
    expect(loadMany.mock.calls.map(([keys]) => keys)).toEqual([['running'], ['wanted']]);
  });
});

test.each([false, true])('loaders that wait for loads queued on another node go on (signal: %s)', async (passes) => {
  const fleet = await simulatedFleet(['a', 'b'], { maxConcurrentLoads: 1 });
  const running = { a: 0, b: 0 };
  let most = 0;
  const inner = (id, key, signal?) => {
    const load = async () => {
      most = Math.max(most, ++running[id]);
      await fleet.sleep(5);
      running[id]--;
      return key;
    };
    return fleet[id].getOrSet(key, load, { signal });
  };
  const keysOf = (id) => Array.from({ length: 30 }, (_, n) => `${id}${n}`);
  const outer = (id, other) =>
    fleet[id].getOrSet(`outer ${id}`, async (_key, { signal }) => {
      await fleet.sleep(100);
      return Promise.all(keysOf(other).map((key) => inner(id, key, passes ? signal : undefined)));
    });
  const calls = [outer('a', 'b'), outer('b', 'a')];
  await fleet.run(50);
  for (const id of ['a', 'b']) calls.push(...keysOf(id).map((key) => inner(id, key)));
  expect(new Set(await fleet.until(Promise.all(calls.map(failureOf))))).toEqual(new Set(['no error']));
  expect(most).toBe(1);
});

test('getEntry in a loader is a nested read like any other', async () => {
  const fleet = await simulatedFleet(['a'], { maxConcurrentLoads: 1 });
  const outer = fleet.a.getOrSet('outer', () =>
    fleet.sleep(20).then(async () => (await fleet.a.getEntry('inner')).value),
  );
  expect(await fleet.until(Promise.all([outer, fleet.a.getOrSet('inner', () => 1)]))).toEqual([1, 1]);
  const own = fleet.a.getOrSet('own', (key, { signal }) => fleet.a.getEntry(key, { signal }));
  await expect(fleet.until(own)).rejects.toThrow('waits for itself');
});

test.each([[['a']], [['a', 'b', 'c']]])('nested wraps neither starve nor pass the limit, on %j', async (ids) => {
  const fleet = await simulatedFleet(ids, { maxConcurrentLoads: 2 });
  let [running, most] = [0, 0];
  const wrap = (kind, work) => fleet.a.wrap(work, { key: (id) => `${kind}:${id}` });
  const leaf = wrap('leaf', async (id) => {
    most = Math.max(most, ++running);
    await fleet.sleep(5);
    running--;
    return id;
  });
  const branch = wrap('branch', (id) => Promise.all([0, 1, 2].map((n) => leaf(id + n))));
  const root = wrap('root', (id) => fleet.sleep(1).then(() => branch(id)));
  const results = await fleet.until(Promise.all([root(0), root(10), root(20), leaf(1), root(30)]));
  expect([results.flat(), most]).toEqual([[0, 1, 2, 10, 11, 12, 20, 21, 22, 1, 30, 31, 32], 2]);
});

describe('a lock', () => {
  test('fails at once when its own work asks for it, and only then', async () => {
    await using cache = createCache();
    await using other = createCache();
    const inner = () => cache.lock('job', () => 'inner');
    const nested = cache.lock('job', () => cache.lock('between', () => Promise.resolve().then(inner)));
    await expect(nested).rejects.toThrow(/INVALID_ARGUMENT: the lock "job" .* not re-entrant/);
    expect(await other.lock('job', () => cache.namespace('n').lock('job', inner))).toBe('inner');

    const gate = deferred();
    const { later } = await cache.lock('job', () => ({ later: gate.promise.then(inner) }));
    const holder = cache.lock('job', () => gate.promise);
    gate.resolve('holder');
    expect(await Promise.all([holder, later])).toEqual(['holder', 'inner']);
  });

  test('stays with a closing node until its work has stopped', async () => {
    const fleet = await simulatedFleet(['a', 'b', 'c'], {}, { membership: true });
    const log = [];
    const work =
      (id) =>
      async ({ signal }) => {
        log.push(`${id} in`);
        for (let step = 0; step < 4 && !signal.aborted; step++) await fleet.sleep(200);
        log.push(`${id} out`);
      };
    const first = failureOf(fleet.a.lock('job', work('a')));
    await fleet.run(20);
    const second = failureOf(fleet.b.lock('job', work('b')));
    await fleet.until(Promise.all([fleet.a.close(), second]));
    expect([await first, log.slice(0, 3)]).toEqual(['CLOSED', ['a in', 'a out', 'b in']]);
  });

  test('whose work never stops holds a close up for one lease', async () => {
    const fleet = await simulatedFleet(['a']);
    const locked = failureOf(fleet.a.lock('job', never));
    await fleet.run(1);
    expect([Math.round(await fleet.time(fleet.a.close())), await locked]).toEqual([LEASE_MS, 'CLOSED']);
  });
});
