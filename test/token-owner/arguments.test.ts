import { getEventListeners } from 'node:events';
import { createCache } from 'covey-cache';
import { traceCache } from 'covey-cache/otel';
import { expect, test } from 'vitest';
import { deferred, failureOf, simulatedFleet } from './simulated-fleet.js';

test.each([
  ['ttlMs', 1, 100],
  ['notFoundTtlMs', undefined, 0],
])('a namespace inherits %s when its own is undefined', async (name, value, laterMs) => {
  const { a, until, run } = await simulatedFleet(['a'], { [name]: 50 });
  const inner = a.namespace('n', { [name]: undefined, load: () => value });
  await until(inner.get('k'));
  await run(laterMs);
  await until(inner.get('k'));
  expect(a.stats().loads).toBe(laterMs ? 2 : 1);
});

test('a source that is an object keeps its methods and is their this', async () => {
  class Source {
    #rows = new Map([['k', 1]]);
    load(key) {
      return this.#rows.get(key);
    }
    write(key, value) {
      this.#rows.set(key, value);
    }
  }
  await using cache = createCache(new Source());
  for (const keyspace of [cache, cache.namespace('n', new Source())]) {
    await keyspace.update('k', (n) => n + 1);
    await keyspace.invalidate('k');
    expect(await keyspace.get('k')).toBe(2);
  }
});

test('a batch loader that sorts its keys in place cannot give one key the value of another', async () => {
  const { a, until } = await simulatedFleet(['a'], { loadMany: (keys) => keys.sort().map((key) => `of ${key}`) });
  await expect(until(a.getMany(['y', 'x']))).rejects.toThrow(TypeError);
  expect(a.getCached('y')).toBeUndefined();
});

test.each([
  ['a cache', (cache) => cache],
  ['a traced cache', traceCache],
])('a method wrapped by %s gets its this', async (_, through) => {
  await using cache = createCache();
  const shop = {
    id: 'north',
    label: through(cache).wrap(
      function (item) {
        return `${item} from ${this.id}`;
      },
      {
        key(item) {
          return `${this.id}:${item}`;
        },
      },
    ),
  };
  expect(await shop.label('tea')).toBe('tea from north');
  expect(cache.getCached('north:tea')).toBe('tea from north');
});

test.each([
  ['clear', []],
  ['delete', ['k']],
  ['deleteMany', [['k']]],
  ['invalidate', ['k']],
  ['deleteByTag', ['t']],
  ['lock', ['k', () => {}]],
  ['watch', ['k', () => {}]],
  ['locate', ['k']],
])('%s refuses the options of an entry, which it would ignore', async (method, args) => {
  await using cache = createCache();
  await cache.set('k', 1, { tags: ['t'] });
  await expect(cache[method](...args, { tags: ['other'] })).rejects.toThrow('no option "tags"');
  await expect(cache[method](...args, { ttlMs: 5 })).rejects.toThrow('no option "ttlMs"');
  expect(cache.getCached('k')).toBe(1);
});

test('an update that changes a Map in place and then fails leaves the entry as it was', async () => {
  const { a, b, until } = await simulatedFleet(['a', 'b']);
  await until(a.set('k', { seats: new Map([[1, 'taken']]) }));
  const change = ({ seats }) => {
    seats.set(2, 'taken');
    throw new Error('no');
  };
  expect(await until(failureOf(a.update('k', change)))).toBe('no');
  for (const cache of [a, b]) expect((await until(cache.get('k'))).seats.size).toBe(1);
});

test('writes that share a signal share its listener, and all hear the abort', async () => {
  const source = deferred();
  const signals = [];
  const write = (_key, _value, { signal }) => signals.push(signal) && source.promise;
  const { a, until, run } = await simulatedFleet(['a'], { write });
  const controller = new AbortController();
  const { signal } = controller;
  const pairs = Array.from({ length: 20 }, (_, i) => [`k${i}`, i]);
  const failure = failureOf(a.setMany(pairs, { signal }));
  await run(10);
  expect(getEventListeners(signal, 'abort')).toHaveLength(1);
  controller.abort(new Error('enough'));
  expect(await until(failure)).toBe('enough');
  expect(signals.filter(({ aborted }) => aborted)).toHaveLength(20);
  expect(getEventListeners(signal, 'abort')).toHaveLength(0);
  source.resolve();
});

test('a namespace that is opened for each call still loads in one batch', async () => {
  const batches = [];
  const loadMany = (keys) => batches.push(keys) && keys;
  await using cache = createCache();
  await Promise.all(['x', 'y'].map((key) => cache.namespace('n', { loadMany }).get(key)));
  expect(batches).toEqual([['x', 'y']]);
});
