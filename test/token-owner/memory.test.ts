import { createCache } from 'covey-cache';
import { describe, expect, test } from 'vitest';
import { liveBytes } from '../../bench/memory/heap.js';
import { simulatedFleet } from './simulated-fleet.js';

const rows = (prefix, count) => Array.from({ length: count }, (_, n) => [`${prefix}${n}`, n]);

describe('expired entries', () => {
  test('leave every node with no further call, and no others do', async () => {
    const fleet = await simulatedFleet(['a', 'b']);
    await fleet.until(fleet.a.setMany(rows('k', 300), { ttlMs: 1000 }));
    await fleet.until(fleet.a.set('k7', 'replaced', { ttlMs: 9000 }));
    await fleet.until(fleet.b.getMany(rows('k', 300).map(([key]) => key)));
    const held = () => [fleet.a, fleet.b].map((node) => node.stats().entries);
    expect(held()).toEqual([300, 300]);
    await fleet.run(1200);
    expect(held()).toEqual([1, 1]);
    expect((await fleet.until(fleet.a.locate('k8'))).holders).toEqual([]);
    await fleet.run(9000);
    expect([held(), fleet.a.stats().bytes]).toEqual([[0, 0], 0]);
  });

  test('leave in slices', async () => {
    const fleet = await simulatedFleet(['a'], {}, { invariants: false });
    await fleet.until(fleet.a.setMany(rows('k', 10_000), { ttlMs: 1000 }));
    const sizes = [10_000];
    await fleet.run(1090);
    for (let step = 0; step < 100; step++) sizes.push(await fleet.run(0.5).then(() => fleet.a.stats().entries));
    expect(sizes.at(-1)).toBe(0);
    expect(Math.max(...sizes.slice(1).map((size, step) => sizes[step] - size))).toBeLessThanOrEqual(2048);
  });

  test('stay while they may still be served', async () => {
    const fleet = await simulatedFleet(['a'], { ttlMs: 100, staleIfErrorMs: 5000 });
    await fleet.until(fleet.a.set('k', 'old'));
    await fleet.run(5000);
    expect(await fleet.until(fleet.a.getOrSet('k', () => Promise.reject(new Error('down'))))).toBe('old');
    await fleet.run(300);
    expect(fleet.a.stats().entries).toBe(0);
  });

  test('go before any live entry, however recently they were used', async () => {
    const fleet = await simulatedFleet(['a'], { maxEntries: 5000 }, { invariants: false });
    await fleet.until(fleet.a.setMany(rows('live', 4900)));
    await fleet.until(fleet.a.setMany(rows('brief', 100), { ttlMs: 10 }));
    await fleet.run(10);
    await fleet.until(fleet.a.setMany(rows('new', 100)));
    expect(rows('live', 4900).filter(([key]) => fleet.a.getCached(key) === undefined)).toEqual([]);
    expect(fleet.a.stats()).toMatchObject({ entries: 5000, evictions: 0 });
  });
});

test('a local cache that is dropped without a close is not kept alive until its entries expire', async () => {
  const fill = async () => {
    const cache = createCache({ ttlMs: 3_600_000 });
    await cache.set('k', { row: 1 });
    return new WeakRef(cache.getCached('k'));
  };
  const value = await fill();
  await liveBytes();
  expect(value.deref()).toBeUndefined();
});

describe('an entry keeps nothing larger alive', () => {
  const cutFromBody = (start) => Buffer.alloc(100_000, start).toString().slice(0, 16);
  const fills = {
    key: (cache, n) => cache.set(cutFromBody(`id-${n}-`), 1),
    'key of digits': (cache, n) => cache.getOrSet(cutFromBody(`${1e15 + n}`), () => 1),
    tag: (cache, n) => cache.set(`k${n}`, 1, { tags: [cutFromBody(`tag-${n}-`)] }),
    'text in the value': (cache, n) => cache.set(`k${n}`, [cutFromBody(`text-${n}-`), '\ud800'.repeat(1000)]),
    namespace: (cache, n) => cache.namespace(cutFromBody(`name-${n}-`)).set('k', 1),
    RegExp: (cache, n) => cache.set(`k${n}`, new RegExp(cutFromBody(`source-${n}-`))),
    async 'key of a hit in a namespace'(cache, n) {
      await cache.namespace('rows').set(cutFromBody(`id-${n}-`), 1);
      cache.namespace('rows').getCached(cutFromBody(`id-${n}-`));
    },
    async Buffer(cache, n) {
      for (let part = 0; part < 5; part++) {
        await cache.set(`k${n}-${part}`, Buffer.alloc(16));
        for (let other = 0; other < 2; other++) Buffer.from('x'.repeat(4000));
      }
    },
  };

  test.each(Object.keys(fills))('through its %s', async (what) => {
    const used = () => liveBytes().then(({ heap, buffers }) => heap + buffers);
    await using cache = createCache();
    const before = await used();
    for (let n = 0; n < 300; n++) await fills[what](cache, n);
    expect((await used()) - before).toBeLessThan(4 * 2 ** 20);
    expect(cache.stats().entries).toBeGreaterThanOrEqual(300);
  });
});
