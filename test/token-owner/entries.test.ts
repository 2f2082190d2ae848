import { runInNewContext } from 'node:vm';
import { createCache } from 'covey-cache';
import { describe, expect, test, vi } from 'vitest';
import { simulatedFleet } from './simulated-fleet.js';

const THREE = ['a', 'b', 'c'];

describe('a load that succeeded reaches its caller', () => {
  test.each([0, -5, -Infinity])('with a lifetime of %d, and is counted and not kept', async (leftMs) => {
    const fleet = await simulatedFleet(THREE, { ttlFor: (token) => token.leftMs, staleWhileRevalidateMs: 5000 });
    let loads = 0;
    const read = (node) => fleet.until(node.getOrSet('token', () => ({ id: ++loads, leftMs })));
    expect([await read(fleet.a), await read(fleet.a), await read(fleet.b)].map(({ id }) => id)).toEqual([1, 2, 3]);
    expect(fleet.a.stats()).toMatchObject({ unkeptLoads: 2, entries: 0 });
  });

  test('a write with no lifetime still replaces the value before it', async () => {
    const write = vi.fn();
    for (const options of [{}, { write, load: () => undefined }]) {
      await using cache = createCache({ ttlFor: (leftMs) => leftMs, ...options });
      await cache.setMany([
        ['set', 60_000],
        ['updated', 60_000],
      ]);
      await cache.set('set', 0);
      expect([await cache.update('updated', () => -1), cache.stats().entries]).toEqual([-1, 0]);
    }
    expect(write).toHaveBeenCalledTimes(4);
  });

  test('when it is too large, which is counted and reported once', async () => {
    await using cache = createCache({ maxBytes: 100_000, loadMany: (keys) => keys.map((key) => 'x'.repeat(+key)) });
    const errors = [];
    cache.on('error', (error) => errors.push(error.message));
    const lengths = [200_000, 5, 2 ** 24 + 1];
    expect((await cache.getMany(lengths.map(String))).map(({ length }) => length)).toEqual(lengths);
    expect(await cache.update('300000', (text) => text.length)).toBe(300_000);
    expect(await cache.getOrSet('tagged', () => 1, { tagsFor: () => ['t'.repeat(300)] })).toBe(1);
    expect([cache.stats().unkeptLoads, [...cache.cachedKeys()]]).toEqual([4, ['5', '300000']]);
    expect(errors).toEqual([
      expect.stringMatching(/^TOO_LARGE: cannot store "200000": .* maxBytes is 100000.* not kept/),
    ]);
  });

  test('beside an Error in the same batch, which fails its own key', async () => {
    const errors = { b: new RangeError('not allowed'), c: runInNewContext('new Error("from another realm")') };
    await using cache = createCache({ loadMany: (keys) => keys.map((key) => errors[key] ?? key) });
    const [a, b, c] = await Promise.allSettled(['a', 'b', 'c'].map((key) => cache.get(key)));
    expect([a.value, b.reason === errors.b, c.reason === errors.c]).toEqual(['a', true, true]);
    expect([...cache.cachedKeys()]).toEqual(['a']);
  });
});

test('getEntry tells the time left and the tags on any node, clients included, and loads nothing', async () => {
  const load = vi.fn();
  const fleet = await simulatedFleet(THREE, { load });
  fleet.start('client', { role: 'client' });
  await fleet.run(20);
  await fleet.until(fleet.a.namespace('rows').set('k', 'value', { ttlMs: 900, tags: ['t'] }));
  await fleet.run(300);
  for (const id of [...THREE, 'client']) {
    const { ttlMs, ...rest } = await fleet.until(fleet[id].namespace('rows').getEntry('k'));
    expect([rest, Math.round(ttlMs / 100)]).toEqual([{ value: 'value', tags: ['t'] }, 6]);
    expect(await fleet.until(fleet[id].getEntry('k'))).toBeUndefined();
  }
  const loading = fleet.a.getOrSet('slow', () => fleet.sleep(20).then(() => 1));
  expect(await fleet.until(fleet.a.getEntry('slow'))).toEqual({
    value: await fleet.until(loading),
    ttlMs: Infinity,
    tags: [],
  });
  expect(load).not.toHaveBeenCalled();
});

test('cachedKeys lists exactly what getCached would give, in its own keyspace', async () => {
  const fleet = await simulatedFleet(['a', 'b'], { notFoundTtlMs: 9000, staleIfErrorMs: 9000 });
  const { a } = fleet;
  const [own, other] = [fleet.keyOf('a'), fleet.keyOf('b')];
  const rows = a.namespace('rows');
  const writes = [
    a.set(own, 1),
    a.set(other, 1),
    a.set('brief', 1, { ttlMs: 10 }),
    a.getOrSet('none', () => undefined),
  ];
  await fleet.until(Promise.all([...writes, rows.set('row', 1), rows.namespace('inner').set('deep', 1)]));
  await fleet.run(20);
  expect([[...a.cachedKeys()].sort(), [...rows.cachedKeys()]]).toEqual([[own, other].sort(), ['row']]);
  const begun = a.cachedKeys();
  fleet.simulation.cut('a', 'b');
  await fleet.run(1100);
  expect([[...begun], a.stats().localHits]).toEqual([[own], 0]);
});

test('keepTtl lets a counter expire when its first value would have', async () => {
  const fleet = await simulatedFleet(THREE);
  const count = (id) => fleet.until(fleet[id].update('n', (n = 0) => n + 1, { ttlMs: 1000, keepTtl: true }));
  const counts = [];
  for (const id of ['a', 'b', 'c', 'a', 'b']) {
    counts.push(await count(id));
    await fleet.run(300);
  }
  expect(counts).toEqual([1, 2, 3, 4, 1]);
  await expect(fleet.a.update('n', () => 1, { keepTtl: 1 })).rejects.toThrow('keepTtl must be true or false');
});
