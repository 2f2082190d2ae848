import { createCache as createManager } from 'cache-manager';
import { Cacheable } from 'cacheable';
import { createCache, memoryNetwork } from 'covey-cache';
import { keyvStore } from 'covey-cache/keyv';
import Keyv from 'keyv';
import { expect, onTestFinished, test } from 'vitest';

function pair() {
  const network = memoryNetwork();
  const caches = ['a', 'b'].map((id) => createCache({ transport: network.transport(id), peers: ['a', 'b'] }));
  onTestFinished(() => Promise.all(caches.map((cache) => cache.close())));
  return caches;
}

function withClock(options) {
  const clock = { time: 0, now: () => clock.time, wallTime: () => 0, setTimer: () => () => {} };
  return { clock, store: keyvStore(createCache({ clock, ...options })) };
}

const keyvOver = (cache, options) => new Keyv({ store: keyvStore(cache), throwOnErrors: true, ...options });

test('under cache-manager, one node reads what another has just written', async () => {
  const [a, b] = pair().map((cache) => createManager({ stores: [keyvOver(cache)], ttl: 60_000 }));
  for (let n = 0; n < 20; n++) {
    await a.set('k', { n });
    expect(await b.get('k')).toEqual({ n });
  }
  expect(await b.ttl('k')).toBeGreaterThan(Date.now());
  expect(await a.wrap('w', () => 'first')).toBe('first');
  expect(await b.wrap('w', () => 'second')).toBe('first');
  await a.mset(['x', 'y'].map((key) => ({ key, value: key })));
  await a.del('k');
  expect(await b.mget(['x', 'k', 'y'])).toEqual(['x', undefined, 'y']);
  await a.mdel(['x']);
  expect(await b.mget(['x', 'y'])).toEqual([undefined, 'y']);
  await a.clear();
  expect(await b.get('y')).toBeUndefined();
});

test('under cacheable, one node reads what another has just written', async () => {
  const [a, b] = pair().map((cache) => new Cacheable({ primary: keyvOver(cache), namespace: 'shop', ttl: '1m' }));
  for (let n = 0; n < 20; n++) {
    expect(await a.set('k', { n })).toBe(true);
    expect(await b.get('k')).toEqual({ n });
  }
  expect(await a.setMany(['x', 'y'].map((key) => ({ key, value: key })))).toBe(true);
  expect(await b.getMany(['x', 'y', 'z'])).toEqual(['x', 'y', undefined]);
  expect(await a.take('x')).toBe('x');
  expect(await b.hasMany(['x', 'y'])).toEqual([false, true]);
  await a.clear();
  expect(await b.has('y')).toBe(false);
});

test('clear empties one namespace in the fleet, and nothing else', async () => {
  const [a, b] = pair();
  const names = [undefined, 'shop', 'shop:old', 'keyv'];
  const open = (cache, namespace) => Object.assign(keyvStore(cache), { namespace });
  await a.set('k', 'own');
  for (const cleared of names) {
    for (const name of names) await open(a, name).set('k', `of ${name}`);
    await open(b, cleared).clear();
    const left = await Promise.all(names.map((name) => open(a, name).get('k')));
    expect(left).toEqual(names.map((name) => (name === cleared ? undefined : `of ${name}`)));
  }
  expect(await b.get('k')).toBe('own');
});

test('a ttl of 0 or none leaves the lifetime to the cache', async () => {
  for (const ttlMs of [undefined, 500]) {
    const { clock, store } = withClock({ ttlMs });
    const ttls = { zero: 0, none: undefined, null: null, short: 100, endless: Infinity };
    const entries = Object.entries(ttls).map(([key, ttl]) => ({ key, value: 1, ttl }));
    expect(await store.setMany(entries)).toEqual([true, true, true, true, true]);
    clock.time = 101;
    expect(await store.hasMany(Object.keys(ttls))).toEqual([true, true, true, false, true]);
    clock.time = 501;
    expect(await store.hasMany(Object.keys(ttls))).toEqual([!ttlMs, !ttlMs, !ttlMs, false, true]);
  }
});

test('a value that has already expired removes the one before it', async () => {
  const keyv = keyvOver(createCache());
  await keyv.set('k', 'old');
  await keyv.set('k', 'new', -1);
  expect(await keyv.has('k')).toBe(false);
});

test('any text is a key, the empty one too', async () => {
  const [a, b] = pair().map((cache) => keyvOver(cache, { useKeyPrefix: false }));
  const keys = ['', ':', '\uFDD0', '__proto__', '\0', '\ud800', 'k'.repeat(4095)];
  for (const [n, key] of keys.entries()) await a.set(key, n);
  expect(await b.getMany(keys)).toEqual([...keys.keys()]);
  expect([await b.delete(''), await a.delete('')]).toEqual([true, false]);
});

test('without serialization, values keep their types', async () => {
  const [a, b] = pair().map((cache) => keyvOver(cache, { serialize: undefined, deserialize: undefined }));
  const value = { at: new Date(5), ids: new Set([1n]) };
  await a.set('k', value);
  expect(await b.get('k')).toEqual(value);
});

test('an entry that cannot be decoded can be deleted', async () => {
  const network = memoryNetwork();
  const broken = { encode: () => Uint8Array.of(0), decode: () => JSON.parse('') };
  const [a, b] = Object.entries({ a: undefined, b: broken }).map(([id, codec]) => {
    const cache = createCache({ transport: network.transport(id), peers: ['a', 'b'], codec });
    onTestFinished(() => cache.close());
    return keyvStore(cache);
  });
  await a.set('k', 'v');
  await b.delete('k');
  expect(await a.get('k')).toBeUndefined();
});

test("the cache's loader and writer are left out of it", async () => {
  const written = [];
  const keyv = keyvOver(createCache({ load: () => 'loaded', write: (key) => void written.push(key) }));
  expect(await keyv.get('k')).toBeUndefined();
  await keyv.set('k', 1);
  await keyv.delete('k');
  expect(written).toEqual([]);
});

test('disconnect leaves the cache open, and a closed cache fails writes', async () => {
  const cache = createCache();
  const manager = createManager({ stores: [keyvOver(cache)] });
  await manager.set('k', 1);
  await manager.disconnect();
  expect(await keyvOver(cache).get('k')).toBe(1);
  await cache.close();
  await expect(manager.set('k', 2)).rejects.toMatchObject({ code: 'CLOSED' });
  await expect(manager.del('k')).rejects.toMatchObject({ code: 'CLOSED' });
  // Without throwOnErrors, Keyv swallows the failure. That is why the manual insists on the option.
  await expect(createManager({ stores: [keyvOver(cache, { throwOnErrors: false })] }).set('k', 2)).resolves.toBe(2);
});

test('a key or a value that is too large fails no wrap, and leaves no older value', async () => {
  await using cache = createCache({ maxBytes: 20_000 });
  const errors = [];
  cache.on('error', ({ code }) => errors.push(code));
  const manager = createManager({ stores: [keyvOver(cache)] });
  const long = `/search?ids=${'1234,'.repeat(1000)}`;
  expect(await manager.wrap(long, async () => 'page')).toBe('page');
  expect(await manager.wrap('report', async () => 'x'.repeat(30_000))).toHaveLength(30_000);
  await manager.mset(['a', 'b'].map((key) => ({ key, value: key })));
  await manager.set('a', 'x'.repeat(30_000));
  expect(await manager.mget(['a', long, 'b'])).toEqual([undefined, undefined, 'b']);
  await manager.mdel([long, 'b']);
  expect([errors, cache.stats()]).toMatchObject([['TOO_LARGE'], { unkeptLoads: 3, entries: 0 }]);
});

test('bad input gets a clear error', async () => {
  const store = keyvStore(createCache());
  expect(() => keyvStore(new Map())).toThrow(/cache must be an object with the methods/);
  expect(() => new Keyv({ store, namespace: 'n'.repeat(256) })).toThrow(/256 characters; the limit is 255/);
  await expect(store.get(7)).rejects.toThrow(/key must be a string/);
  await expect(store.set('k', 1, Number.NaN)).rejects.toThrow(/must be a number above 0/);
  await expect(store.getMany('k')).rejects.toThrow(/keys must be an array/);
  await expect(store.setMany(Array(10_001))).rejects.toMatchObject({ code: 'TOO_LARGE' });
});
