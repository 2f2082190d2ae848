import { spawnSync } from 'node:child_process';
import { CoveyError, createCache, memoryNetwork } from 'covey-cache';
import { describe, expect, test } from 'vitest';
import { deferred, failureOf, never, simulatedFleet } from './simulated-fleet.js';

const transport = () => memoryNetwork().transport('a');

test.each([
  [{ maxEntries: 0 }, 'maxEntries'],
  [{ maxBytes: 1.5 }, 'maxBytes'],
  [{ ttlMs: -1 }, 'ttlMs'],
  [{ ttlMs: Number.NaN }, 'ttlMs'],
  [{ ttl: 5 }, 'no option "ttl"'],
  [{ leaseMs: '5s' }, 'leaseMs'],
  [{ policy: 'lfu' }, 'policy'],
  [{ load: 1 }, 'load'],
  [{ codec: {} }, 'codec'],
  [{ writeBackMs: 5 }, 'write'],
  [{ peers: ['a'] }, 'needs a transport'],
  [{ transport: transport() }, 'needs peers'],
  [{ transport: transport(), peers: ['b'] }, 'own id'],
  [{ transport: transport(), peers: 'a,b' }, 'peers'],
  [{ transport: transport(), peers: ['a'], role: 'client' }, "client's own id"],
  [{ transport: Promise.resolve(), peers: ['a'] }, 'Await it'],
  [null, 'options'],
])('the options %o are refused by name', (options, cause) => {
  expect(() => createCache(options)).toThrow(CoveyError);
  expect(() => createCache(options)).toThrow(cause);
});

test('two caches of one name cannot share a transport until the first is closed', async () => {
  const options = { transport: transport(), peers: ['a'] };
  const first = createCache(options);
  expect(() => createCache(options)).toThrow('already uses the transport');
  await using other = createCache({ ...options, name: 'other' });
  await first.close();
  await using again = createCache(options);
  await again.set('k', 1);
  expect(await other.get('k')).toBeUndefined();
});

describe('values', () => {
  const PLAIN = [
    0,
    -0,
    '',
    false,
    null,
    Number.NaN,
    -1.5,
    2n ** 80n,
    '\ud800',
    new Date(5),
    new Uint8Array([1]),
    Buffer.from('x'),
  ];

  test('keep their types on every node, falsy ones too', async () => {
    const { a, b, until } = await simulatedFleet(['a', 'b']);
    for (const value of [...PLAIN, { gap: undefined, list: PLAIN, map: new Map([[{ a: 1 }, new Set(PLAIN)]]) }]) {
      await until(a.set('k', value));
      expect([a.getCached('k'), await until(b.getOrSet('k', never))]).toStrictEqual([value, value]);
    }
  });

  test('are copied when stored, and hits share one frozen copy', async () => {
    await using cache = createCache();
    const value = { list: [1] };
    await cache.set('k', value);
    value.list.push(2);
    expect(cache.getCached('k')).toEqual({ list: [1] });
    expect(await cache.get('k')).toBe(cache.getCached('k'));
    expect(() => cache.getCached('k').list.push(3)).toThrow(TypeError);
  });

  test('that cannot travel are refused, from loaders too, and change nothing', async () => {
    await using cache = createCache({ maxBytes: 10_000 });
    const cycle = {};
    cycle.self = cycle;
    await cache.set('k', 1);
    const refused = [
      [() => 1, 'a function'],
      [new (class User {})(), 'class User'],
      [{ deep: [new WeakMap()] }, 'value.deep[0] is an instance of WeakMap'],
      [cycle, 'a cycle'],
      ['x'.repeat(10_000), 'maxBytes is 10000'],
    ];
    for (const [value, cause] of refused) {
      await expect(cache.set('k', value)).rejects.toThrow(cause);
      await expect(
        cache.setMany([
          ['new', 2],
          ['k', value],
        ]),
      ).rejects.toThrow(cause);
      await expect(cache.update('k', () => value)).rejects.toThrow(cause);
      // A loaded value that is only too large reaches its caller.
      if (typeof value !== 'string') await expect(cache.getOrSet('new', () => value)).rejects.toThrow(cause);
    }
    await expect(cache.set('k', undefined)).rejects.toThrow('Use delete');
    await expect(cache.set('k', new Uint8Array(2 ** 24 + 1))).rejects.toMatchObject({ code: 'TOO_LARGE' });
    expect([cache.getCached('k'), cache.stats().entries]).toEqual([1, 1]);
  });

  test('of a class travel through a codec, and one that the codec cannot read is an error', async () => {
    const codec = { encode: (url) => Buffer.from(url.href), decode: (bytes) => new URL(Buffer.from(bytes).toString()) };
    const fleet = await simulatedFleet(['a', 'b', 'c'], { codec });
    fleet.start('c', { codec: { ...codec, decode: JSON.parse } });
    await fleet.until(fleet.a.set('k', new URL('https://example.org/')));
    expect(await fleet.until(fleet.b.get('k'))).toBeInstanceOf(URL);
    expect(await fleet.until(failureOf(fleet.c.get('k')))).toBe('CORRUPT');
  });

  test('that a codec makes are frozen too, and share no memory with the caller or a frame', async () => {
    const codec = {
      encode: ({ inner }) => inner.bytes,
      decode: (bytes) => ({ inner: { bytes: new Uint8Array(bytes.buffer) } }),
    };
    const { a, b, until } = await simulatedFleet(['a', 'b'], { codec });
    const bytes = Uint8Array.of(1, 2);
    await until(a.set('k', { inner: { bytes } }));
    bytes.fill(0);
    const { inner } = await until(b.get('k'));
    expect([inner.bytes, Object.isFrozen(inner)]).toEqual([Uint8Array.of(1, 2), true]);
  });

  test('stay within maxBytes, counting what a node keeps for others', async () => {
    const { a, b, until } = await simulatedFleet(['a', 'b'], { maxBytes: 20_000 });
    for (let n = 0; n < 200; n++) await until(a.set(`k${n}`, 'x'.repeat((n * 37) % 3000)));
    expect([a, b].map((cache) => cache.stats().bytes > 10_000 && cache.stats().bytes <= 20_000)).toEqual([true, true]);
  });
});

test('odd keys are only keys, and bad ones are refused', async () => {
  const { a, b, until } = await simulatedFleet(['a', 'b']);
  const keys = ['__proto__', 'constructor', ' ', '\0', '\ud800', '\ud801', '\ufeffx', '😀', 'x'.repeat(4096)];
  await until(a.setMany(keys.map((key, n) => [key, n])));
  expect(await until(b.getMany(keys))).toEqual(keys.map((_, n) => n));
  for (const key of [7, undefined, '', {}]) {
    expect(() => a.getCached(key)).toThrow('key must be');
    for (const call of [a.get(key), a.set(key, 1), a.delete(key), a.getMany([key])])
      await expect(call).rejects.toThrow('key must be');
  }
  await expect(a.get('x'.repeat(4097))).rejects.toMatchObject({ code: 'TOO_LARGE' });
  await expect(a.set('k', 1, { ttl: 5 })).rejects.toThrow('no option "ttl"');
  await expect(a.set('k', 1, { tags: 'one' })).rejects.toThrow('tags must be an array');
});

test('extreme lifetimes neither overflow a timer nor expire early', async () => {
  const { a, b, until, run } = await simulatedFleet(['a', 'b']);
  const lifetimes = [1e-9, 2 ** 31 + 1, Number.MAX_VALUE, Infinity];
  await until(Promise.all(lifetimes.map((ttlMs, n) => a.set(`k${n}`, n, { ttlMs }))));
  await run(5000);
  expect(await until(b.getMany(['k0', 'k1', 'k2', 'k3']))).toEqual([undefined, 1, 2, 3]);
});

test("a loader's error reaches its callers and is not cached", async () => {
  await using cache = createCache();
  const error = new Error('down');
  const fail = () => {
    throw error;
  };
  for (const call of [cache.getOrSet('k', fail), cache.getOrSet('k', fail)]) await expect(call).rejects.toBe(error);
  expect([await cache.getOrSet('k', () => 1), cache.stats().loads]).toEqual([1, 2]);
});

test('eviction during a load does no harm', async () => {
  await using cache = createCache({ maxEntries: 1 });
  const load = deferred();
  const slow = cache.getOrSet('slow', () => load.promise);
  await cache.setMany([
    ['x', 1],
    ['y', 2],
  ]);
  load.resolve(3);
  expect([await slow, cache.getCached('slow'), cache.stats().entries]).toEqual([3, 3, 1]);
});

test('close ends what is pending, aborts its signals, and serves nothing more', async () => {
  const { a, until, run } = await simulatedFleet(['a', 'b']);
  const signals = [];
  const hang = (_, { signal }) => {
    signals.push(signal);
    return never();
  };
  await until(a.set('k', 1));
  const pending = [
    a.getOrSet('load', hang),
    a.update('change', hang),
    a.lock('lock', (context) => hang('', context)),
  ].map(failureOf);
  await run(20);
  const closing = a.close();
  expect([a.getCached('k'), await failureOf(a.get('k')), a.close()]).toEqual([undefined, 'CLOSED', closing]);
  await until(closing);
  expect([await Promise.all(pending), signals.map(({ aborted }) => aborted)]).toEqual([
    Array(3).fill('CLOSED'),
    [true, true, true],
  ]);
});

test('nodes that close together do not wait for each other', async () => {
  const network = memoryNetwork();
  const clock = { now: () => 0, wallTime: () => 0, setTimer: () => () => {} };
  const [a, b] = ['a', 'b'].map((id) => createCache({ transport: network.transport(id), peers: ['a', 'b'], clock }));
  await a.setMany(['k0', 'k1', 'k2', 'k3'].map((key) => [key, 1]));
  expect(await Promise.all([a.close(), b.close()])).toEqual([undefined, undefined]);
});

test('a listener that throws hurts neither the call nor other listeners', async () => {
  await using cache = createCache();
  const heard = [];
  const fail = () => {
    throw new Error('listener');
  };
  cache
    .on('error', (error) => heard.push(error.message))
    .on('load', fail)
    .once('load', ({ key }) => heard.push(key));
  expect(await cache.getOrSet('k', () => 1)).toBe(1);
  await cache.off('load', fail).getOrSet('l', () => 1);
  expect(heard).toEqual(['listener', 'k']);
});

test('a signal that many calls share is left without listeners', async () => {
  await using cache = createCache({ load: () => 1, write() {} });
  const { signal } = new AbortController();
  let listeners = 0;
  signal.addEventListener = () => listeners++;
  signal.removeEventListener = () => listeners--;
  await Promise.all([
    cache.getMany(['a', 'b'], { signal }),
    cache.update('c', (n) => n, { signal }),
    cache.set('d', 1, { signal }),
  ]);
  expect(listeners).toBe(0);
});

test('an idle cache lets its process exit, and a pending call does not', () => {
  const program = `
    import { createCache, memoryNetwork } from 'covey-cache';
    const cache = createCache({ transport: memoryNetwork().transport('a'), peers: ['a', 'absent'], leaseMs: 100, ttlMs: 1e6 });
    cache.clear().catch((error) => console.log(error.code));`;
  const args = ['--import', 'tsx', '--input-type=module', '--eval', program];
  const { stdout, status } = spawnSync(process.execPath, args, { encoding: 'utf8', timeout: 60_000 });
  expect([stdout, status]).toEqual(['UNAVAILABLE\n', 0]);
});
