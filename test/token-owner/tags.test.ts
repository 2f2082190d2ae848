import { createCache } from 'covey-cache';
import { describe, expect, test, vi } from 'vitest';
import { MAX_GATHERED_TAGS, MAX_RECENT_PURGES } from '../../src/token-owner/limits.js';
import { deferred, failureOf, simulatedFleet } from './simulated-fleet.js';

const THREE = ['a', 'b', 'c'];

describe('a caller that names a tag', () => {
  test.each(THREE)('never gets a value from before its purge, though stored without it (owner %s)', async (owner) => {
    const fleet = await simulatedFleet(THREE);
    const key = fleet.keyOf(owner);
    let source = 'before';
    const read = (node, tags) => fleet.until(node.getOrSet(key, () => source, { tags }));
    await read(fleet.a, ['dishes']);
    await read(fleet.b, ['dishes']);
    source = 'after';
    await fleet.until(fleet.c.deleteByTag('prices'));
    expect([await read(fleet.c, ['prices']), await read(fleet.b, ['dishes', 'prices'])]).toEqual(['after', 'after']);
    source = 'later';
    await fleet.until(fleet.a.deleteByTag('prices'));
    expect(await read(fleet.b, ['dishes'])).toBe('later');
  });

  test('costs the fleet one load, after which the entry has the tags of both callers', async () => {
    const fleet = await simulatedFleet(THREE);
    const load = vi.fn(() => fleet.sleep(20).then(() => 1));
    const readAll = (tag) =>
      fleet.until(Promise.all(THREE.map((id) => fleet[id].getOrSet('k', load, { tags: [tag] }))));
    for (const tag of ['x', 'y', 'x', 'y']) await readAll(tag);
    expect(load).toHaveBeenCalledTimes(2);
    expect((await fleet.until(fleet.b.getEntry('k'))).tags.toSorted()).toEqual(['x', 'y']);
  });

  test('shares a running load and adds its tag, unless that tag has been purged meanwhile', async () => {
    await using cache = createCache();
    const [first, second] = [deferred(), deferred()];
    const calls = [cache.getOrSet('shared', () => first.promise), cache.getOrSet('purged', () => second.promise)];
    await cache.deleteByTag('t');
    calls.push(cache.getOrSet('shared', () => 'own', { tags: ['u'] }));
    expect(await cache.getOrSet('purged', () => 'new', { tags: ['t'] })).toBe('new');
    for (const gate of [first, second]) gate.resolve('old');
    expect(await Promise.all(calls)).toEqual(['old', 'old', 'old']);
    expect([(await cache.getEntry('shared')).tags, cache.getCached('purged')]).toEqual([['u'], 'new']);
  });

  test.each([{ staleIfErrorMs: 5000 }, { staleWhileRevalidateMs: 5000 }])(
    'gets no fallback without it: %o',
    async (stale) => {
      const fleet = await simulatedFleet(THREE, { ttlMs: 100, ...stale });
      for (const reader of [fleet.a, fleet.b]) {
        await fleet.until(fleet.a.set('k', 'old'));
        await fleet.run(200);
        const read = reader.getOrSet('k', () => Promise.reject(new Error('down')), { tags: ['t'] });
        expect(await fleet.until(failureOf(read))).toBe('down');
      }
    },
  );

  test('updates what the source has, or without a source what the cache has', async () => {
    for (const [load, expected] of [
      [() => 10, 11],
      [undefined, 2],
    ]) {
      await using cache = createCache({ load });
      await cache.set('k', 1);
      expect(await cache.update('k', (count) => count + 1, { tags: ['t'] })).toBe(expected);
    }
  });
});

describe('tagsFor', () => {
  const tagsFor = (post) => [`author:${post.author}`];

  test('tags what is loaded, set and updated, beside the tags of the call and the namespace', async () => {
    await using cache = createCache();
    const posts = cache.namespace('posts', { tagsFor, load: () => ({ author: 1 }) });
    await posts.get('loaded');
    await posts.set('set', { author: 1 }, { tags: ['named'] });
    await posts.update('updated', () => ({ author: 1 }));
    await posts.getOrSet('other', () => ({ author: 2 }), { tagsFor: (_post, key) => [key] });
    expect((await posts.getEntry('set')).tags).toEqual(['named', 'author:1']);
    await cache.deleteByTag('author:1');
    expect([...posts.cachedKeys()]).toEqual(['other']);
    expect((await posts.getEntry('other')).tags).toEqual(['other', 'author:2']);
    await posts.clear();
    expect([...posts.cachedKeys()]).toEqual([]);
  });

  test('keeps a load that a purge overtook from the cache, and from those who came after the purge', async () => {
    const fleet = await simulatedFleet(THREE, { tagsFor });
    const gate = deferred();
    const listener = vi.fn();
    await fleet.until(fleet.c.watch('k', listener));
    const early = fleet.a.getOrSet('k', () => gate.promise);
    await fleet.run(10);
    await fleet.until(fleet.b.deleteByTag('author:1'));
    const late = THREE.map((id) => fleet[id].getOrSet('k', () => ({ author: 1, text: 'new' })));
    await fleet.run(10);
    gate.resolve({ author: 1, text: 'old' });
    const texts = (await fleet.until(Promise.all([early, ...late]))).map(({ text }) => text);
    expect(texts).toEqual(['old', 'new', 'new', 'new']);
    await fleet.run(10);
    expect(listener).toHaveBeenCalled();
  });

  test('keeps a refresh and an update that a purge overtook from the cache', async () => {
    const fleet = await simulatedFleet(['a'], { tagsFor, ttlMs: 1000, refreshAheadMs: 500 });
    const gate = deferred();
    await fleet.until(fleet.a.set('refreshed', { author: 1 }));
    await fleet.run(600);
    await fleet.until(fleet.a.getOrSet('refreshed', () => gate.promise));
    const update = fleet.a.update('updated', () => gate.promise);
    await fleet.run(1);
    await fleet.until(fleet.a.deleteByTag('author:2'));
    gate.resolve({ author: 2 });
    await fleet.until(update);
    await fleet.run(1);
    expect([...fleet.a.cachedKeys()]).toEqual([]);
  });

  test.each([
    [1, true],
    [MAX_RECENT_PURGES + 1, false],
  ])('after %i purges of other tags, a load is kept: %s', async (purges, kept) => {
    await using cache = createCache({ tagsFor });
    const gate = deferred();
    const calls = [cache.getOrSet('k', () => gate.promise)];
    for (let n = 0; n < purges; n++) await cache.deleteByTag(`other:${n}`);
    gate.resolve({ author: 1 });
    await Promise.all(calls);
    expect(cache.getCached('k') !== undefined).toBe(kept);
  });

  test.each([false, true])('cannot make the tags of an entry grow without end (keepTtl: %s)', async (keepTtl) => {
    await using cache = createCache({ tagsFor });
    let most = 0;
    for (let author = 0; author < 2 * MAX_GATHERED_TAGS; author++) {
      await cache.update('k', () => ({ author }), { keepTtl });
      most = Math.max(most, (await cache.getEntry('k'))?.tags.length ?? 0);
    }
    expect(most).toBe(MAX_GATHERED_TAGS);
  });

  test('that is wrong is refused with the cause', async () => {
    await using cache = createCache();
    expect(() => createCache({ tagsFor: ['t'] })).toThrow('tagsFor must be a function');
    await expect(cache.getOrSet('k', () => 1, { tagsFor: 't' })).rejects.toThrow('tagsFor must be a function');
    await expect(cache.getOrSet('k', () => 1, { tagsFor: () => 't' })).rejects.toThrow('what tagsFor returns');
    await expect(cache.getOrSet('k', () => 1, { tagsFor: () => [7] })).rejects.toThrow('tag must be a string');
  });
});

test('among many loads, each purge invalidates exactly those with its tag, however late they began', async () => {
  await using cache = createCache();
  const gate = deferred();
  const load = (n) => cache.getOrSet(`k${n}`, () => gate.promise, { tags: [`t${n % 100}`] });
  const loads = Array.from({ length: 200 }, (_, n) => load(n));
  for (const n of [1, 2]) {
    await cache.deleteByTag(`t${n}`);
    loads.push(load(201 + n));
  }
  gate.resolve(1);
  await Promise.all(loads);
  const lost = [1, 2, 3, 101, 102, 103, 202, 203].filter((n) => cache.getCached(`k${n}`) === undefined);
  expect([lost, cache.stats().entries]).toEqual([[1, 2, 101, 102, 202], 197]);
});

test('wrap takes its tags from the arguments, and its lifetime and further tags from the result', async () => {
  await using cache = createCache({ ttlMs: 1000 });
  const work = vi.fn((id) => ({ team: id % 2 }));
  const user = cache.wrap(work, {
    key: (id) => `user:${id}`,
    tags: (id) => [`id:${id}`],
    tagsFor: ({ team }) => [`team:${team}`],
    ttlFor: ({ team }) => (team ? Infinity : undefined),
  });
  await Promise.all([1, 2, 3, 1].map((id) => user(id)));
  expect(work).toHaveBeenCalledTimes(3);
  expect(await cache.getEntry('user:1')).toEqual({ value: { team: 1 }, ttlMs: Infinity, tags: ['id:1', 'team:1'] });
  expect((await cache.getEntry('user:2')).ttlMs).toBeLessThanOrEqual(1000);
  await Promise.all([cache.deleteByTag('id:1'), cache.deleteByTag('team:0')]);
  expect([...cache.cachedKeys()]).toEqual(['user:3']);
});
