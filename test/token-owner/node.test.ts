import { describe, expect, test } from 'vitest';
import { deferred, failureOf, LEASE_MS, never, simulatedFleet } from './simulated-fleet.js';

const THREE = ['a', 'b', 'c'];
const range = (count) => Array.from({ length: count }, (_, n) => n);

describe('update and write-through', () => {
  test('updates from every node are applied one after another', async () => {
    const fleet = await simulatedFleet(THREE);
    const add = (id) => fleet[id].update('n', (n = 0) => fleet.sleep(2).then(() => n + 1));
    await fleet.until(Promise.all(range(60).map((n) => add(THREE[n % 3]))));
    expect(await fleet.until(fleet.a.get('n'))).toBe(60);
  });

  test('write sees set, update and delete with growing fences, and never invalidate or clear', async () => {
    const writes = [];
    const fleet = await simulatedFleet(THREE, {
      load: () => 10,
      write: (_key, value, { fence }) => void writes.push({ value, fence }),
    });
    await fleet.until(fleet.a.set('k', 1).then(() => fleet.a.set('k', 2)));
    await fleet.until(fleet.b.invalidate('k').then(() => fleet.b.clear()));
    await fleet.until(fleet.c.update('k', (n) => n + 1));
    fleet.simulation.setWallOffset('b', -3_600_000);
    for (const id of THREE) await fleet.until(fleet.start(id).delete('k'));
    expect(writes.map(({ value }) => value)).toEqual([1, 2, 11, undefined, undefined, undefined]);
    expect(writes.filter(({ fence }, i) => fence <= writes[i - 1]?.fence || fence >= 2n ** 63n)).toEqual([]);
  });

  test('fences keep growing through more repeated writes than one grant covers', async () => {
    let [last, backwards] = [0n, 0];
    const write = (_key, _value, { fence }) => {
      if (fence <= last) backwards++;
      last = fence;
    };
    const fleet = await simulatedFleet(THREE, { write });
    await fleet.until(Promise.all(range(5000).map((n) => fleet.a.set('k', n))).then(() => fleet.b.set('k', 0)));
    expect(backwards).toBe(0);
  });

  test('a change that throws leaves the value, and one that hangs loses the token', async () => {
    const fleet = await simulatedFleet(THREE);
    await fleet.until(fleet.b.set('k', 1));
    expect(await fleet.until(failureOf(fleet.a.update('k', () => Promise.reject(new Error('no')))))).toBe('no');
    let signal;
    const hang = (_, context) => {
      signal = context.signal;
      return never();
    };
    const hung = failureOf(fleet.a.update('k', hang));
    await fleet.run(10);
    expect(await fleet.until(fleet.b.update('k', (n) => n + 1))).toBe(2);
    expect([await hung, signal.aborted]).toEqual(['TIMEOUT', true]);
  });

  test('a write that lands after it timed out invalidates what was loaded meanwhile', async () => {
    let row = 'old';
    const landing = deferred();
    const fleet = await simulatedFleet(THREE, {
      load: () => row,
      async write(_key, value) {
        await landing.promise;
        row = value;
      },
    });
    expect(await fleet.until(failureOf(fleet.a.set('k', 'new')))).toBe('TIMEOUT');
    expect(await fleet.until(fleet.b.get('k'))).toBe('old');
    landing.resolve();
    await fleet.run(20);
    expect(await fleet.until(fleet.b.get('k'))).toBe('new');
  });
});

describe('many keys at once', () => {
  test('a batch takes one exchange with each owner, and one call of the batch loader for each', async () => {
    const [batches, frames] = [[], []];
    const loadMany = (keys) => {
      batches.push(keys.length);
      return keys.map((key) => key.toUpperCase());
    };
    const onFrame = (from, _to, frame) => from === 'a' && frame.length > 200 && frames.push(frame);
    const fleet = await simulatedFleet(THREE, { loadMany }, { onFrame });
    const keys = range(90).map((n) => `k${n}`);
    expect(await fleet.until(fleet.a.getMany([...keys, 'k0']))).toEqual(
      [...keys, 'k0'].map((key) => key.toUpperCase()),
    );
    expect([frames.length, batches.length, batches.reduce((a, b) => a + b)]).toEqual([2, 3, 90]);
    await fleet.until(
      fleet.b
        .setMany(
          new Map([
            ['k0', 0],
            ['k1', 1],
          ]),
        )
        .then(() => fleet.c.deleteMany(['k1', 'k2'])),
    );
    expect(await fleet.until(Promise.all(['k0', 'k1', 'k2', 'k3'].map((key) => fleet.a.has(key))))).toEqual([
      true,
      false,
      false,
      true,
    ]);
  });

  test('deleteByTag removes what has the tag, from every node, and nothing else', async () => {
    const fleet = await simulatedFleet(THREE);
    const keys = range(30).map((n) => `k${n}`);
    await fleet.until(
      Promise.all(keys.map((key, n) => fleet[THREE[n % 3]].set(key, n, { tags: [n % 2 ? 'odd' : 'even'] }))),
    );
    await fleet.until(fleet.a.getMany(keys).then(() => fleet.b.update('k1', (n) => n)));
    await fleet.until(fleet.c.deleteByTag('odd'));
    expect(await fleet.until(fleet.a.getMany(keys))).toEqual(range(30).map((n) => (n % 2 ? undefined : n)));
    await fleet.until(fleet.b.clear());
    expect(THREE.map((id) => fleet[id].stats().entries)).toEqual([0, 0, 0]);
  });

  test('namespaces keep keys apart, and clear only what is within them', async () => {
    const { a, b, until } = await simulatedFleet(THREE);
    const spaces = (cache) => [
      cache,
      cache.namespace('x'),
      cache.namespace('x').namespace('y'),
      cache.namespace('x/y'),
      cache.namespace('xx'),
    ];
    const read = () => until(Promise.all(spaces(b).map((space) => space.get('k'))));
    await until(Promise.all(spaces(a).map((space, n) => space.set('k', n))));
    expect(await read()).toEqual([0, 1, 2, 3, 4]);
    await until(a.namespace('x').clear());
    expect(await read()).toEqual([0, undefined, undefined, 3, 4]);
    expect(await until(a.namespace('users', { load: (key) => `user ${key}` }).get('7'))).toBe('user 7');
  });
});

describe('lifetimes', () => {
  const counting = (fleet) => {
    const source = { loads: 0, failing: false };
    source.load = async () => {
      await fleet.sleep(20);
      if (source.failing) throw new Error('down');
      return ++source.loads;
    };
    return source;
  };

  test('jitter only shortens, and ttlFor chooses by value', async () => {
    const fleet = await simulatedFleet(['a'], {
      ttlMs: 1000,
      ttlJitter: 0.5,
      ttlFor: (value) => (value < 0 ? Infinity : undefined),
    });
    await fleet.until(fleet.a.setMany(range(200).map((n) => [`k${n}`, n - 1])));
    const left = async (waitMs) => {
      await fleet.run(waitMs);
      return range(200).filter((n) => fleet.a.getCached(`k${n}`) !== undefined).length;
    };
    expect([await left(499), Math.round((await left(251)) / 100), await left(250)]).toEqual([200, 1, 1]);
  });

  test('"not found" is remembered for the fleet only when asked for', async () => {
    for (const [notFoundTtlMs, expected] of [
      [undefined, 3],
      [500, 2],
    ]) {
      let loads = 0;
      const fleet = await simulatedFleet(THREE, { notFoundTtlMs, load: () => void loads++ });
      for (const waitMs of [0, 0, 600]) {
        await fleet.run(waitMs);
        expect(await fleet.until(fleet[THREE[loads % 3]].get('k'))).toBeUndefined();
      }
      expect(loads).toBe(expected);
    }
  });

  test('an entry near its expiry is refreshed once for the fleet, and nobody waits', async () => {
    const fleet = await simulatedFleet(THREE, { ttlMs: 1000, refreshAheadMs: 300 });
    const source = counting(fleet);
    const readAll = () => Promise.all(THREE.map((id) => fleet[id].getOrSet('k', source.load)));
    await fleet.until(readAll());
    await fleet.run(750);
    expect(await fleet.time(readAll())).toBe(0);
    await fleet.run(400);
    expect([await fleet.until(readAll()), source.loads]).toEqual([[2, 2, 2], 2]);
  });

  test.each([
    ['its own lifetime', { ttlMs: 5000 }, 'found'],
    ['that of a "not found"', {}, undefined],
  ])('an entry is not refreshed in the first half of %s, on any node', async (_, entry, value) => {
    const fleet = await simulatedFleet(THREE, { ttlMs: 60_000, notFoundTtlMs: 5000, refreshAheadMs: 10_000 });
    let loads = 0;
    const load = () => {
      loads++;
      return value;
    };
    const readFor = async (rounds) => {
      for (let round = 0; round < rounds; round++) {
        await fleet.until(fleet[THREE[round % 3]].getOrSet('k', load, entry));
        await fleet.run(100);
      }
      return loads;
    };
    expect([await readFor(20), await readFor(10)]).toEqual([1, 2]);
  });

  test.each([
    ['ahead of expiry', { ttlMs: 60_000, refreshAheadMs: 30_000 }],
    ['after expiry', { ttlMs: 30_000, staleWhileRevalidateMs: 30_000 }],
  ])('a refresh that fails %s is tried again after a pause, not at each read', async (_, options) => {
    const fleet = await simulatedFleet(['a'], options);
    const source = counting(fleet);
    await fleet.until(fleet.a.getOrSet('k', source.load));
    await fleet.run(31_000);
    source.failing = true;
    for (let read = 0; read < 15; read++) {
      expect(await fleet.until(fleet.a.getOrSet('k', source.load))).toBe(1);
      await fleet.run(100);
    }
    expect(fleet.a.stats().loads).toBe(3);
  });

  test('stale-while-revalidate serves an expired value, but never an invalidated one or one without a lease', async () => {
    const fleet = await simulatedFleet(THREE, { ttlMs: 100, staleWhileRevalidateMs: 60_000 });
    const [source, key] = [counting(fleet), fleet.keyOf('c')];
    const read = () => fleet.until(fleet.a.getOrSet(key, source.load));
    await read();
    await fleet.run(200);
    expect([fleet.a.getCached(key), await read()]).toEqual([undefined, 1]);
    await fleet.run(50);
    expect(fleet.a.getCached(key)).toBe(2);
    await fleet.run(200);
    await fleet.until(fleet.b.invalidate(key));
    expect(await read()).toBe(3);
    fleet.simulation.cut('a', 'c');
    await fleet.run(LEASE_MS);
    expect([await read(), fleet.a.stats().expiredHits]).toEqual([4, 1]);
  });

  test('stale-if-error serves an expired value on any node, but never an invalidated one', async () => {
    const fleet = await simulatedFleet(THREE, { ttlMs: 100, staleIfErrorMs: 60_000 });
    const source = counting(fleet);
    await fleet.until(fleet.a.getOrSet('k', source.load));
    await fleet.run(200);
    source.failing = true;
    for (const id of THREE) expect(await fleet.until(fleet[id].getOrSet('k', source.load))).toBe(1);
    await fleet.until(fleet.b.invalidate('k'));
    expect(await fleet.until(failureOf(fleet.c.getOrSet('k', source.load)))).toBe('down');
  });
});

describe('loaders', () => {
  test('wrap caches by the key that its arguments give', async () => {
    const fleet = await simulatedFleet(THREE);
    let calls = 0;
    const add = (cache) => cache.wrap((x, y) => x + y + calls++, { key: (x, y) => `add ${x} ${y}` });
    expect([await fleet.until(add(fleet.a)(1, 2)), await fleet.until(add(fleet.b)(1, 2)), calls]).toEqual([3, 3, 1]);
  });

  test('the concurrency limit holds, and does not deadlock nested loads', async () => {
    const fleet = await simulatedFleet(['a'], { maxConcurrentLoads: 2 });
    let [running, most] = [0, 0];
    const leaf = async () => {
      most = Math.max(most, ++running);
      await fleet.sleep(2000);
      return running--;
    };
    await fleet.until(Promise.all(range(8).map((n) => fleet.a.getOrSet(`leaf ${n}`, leaf))));
    expect(most).toBe(2);
    const inner = (n, options) => fleet.a.getOrSet(`inner ${n}`, () => n, options);
    const outer = range(4).map((n) => fleet.a.getOrSet(`outer ${n}`, (_, { signal }) => inner(n, { signal })));
    expect(await fleet.until(Promise.all([...outer, inner(0), inner(1)]))).toEqual([0, 1, 2, 3, 0, 1]);
  });

  test('loads that wait for each other get an error, not a hang', async () => {
    const other = { x: 'y', y: 'x', self: 'self' };
    const fleet = await simulatedFleet(['a'], { load: (key, { signal }) => fleet.a.get(other[key], { signal }) });
    const failures = Promise.all(Object.keys(other).map((key) => failureOf(fleet.a.get(key))));
    expect(await fleet.time(failures)).toBe(0);
    expect(await failures).toEqual(Array(3).fill('INVALID_ARGUMENT'));
  });

  test('a caller behind a hung loader on the same node takes over', async () => {
    const fleet = await simulatedFleet(['a'], { loadTimeoutMs: 100 });
    const calls = [failureOf(fleet.a.getOrSet('k', never)), fleet.a.getOrSet('k', () => 2)];
    expect(await fleet.until(Promise.all(calls))).toEqual(['TIMEOUT', 2]);
  });
});

describe('lock', () => {
  test('one caller in the fleet has it at a time, for as long as it likes', async () => {
    const fleet = await simulatedFleet(THREE);
    let inside = 0;
    const work = async () => {
      const alone = ++inside === 1;
      await fleet.sleep(5 * LEASE_MS);
      inside--;
      return alone;
    };
    expect(await fleet.until(Promise.all([...THREE, 'a'].map((id) => fleet[id].lock('job', work))))).toEqual([
      true,
      true,
      true,
      true,
    ]);
  });

  test('its signal aborts before anyone else gets it, when the lease is lost', async () => {
    const fleet = await simulatedFleet(THREE, {}, { clockDrift: 0.01 });
    const order = [];
    const holder = (name) =>
      fleet.a.lock(name, ({ signal }) => {
        signal.addEventListener('abort', () => order.push(`lost ${name}`));
        return never();
      });
    const names = range(6).map(String);
    const held = names.map((name) => failureOf(holder(name)));
    await fleet.run(50);
    for (const id of ['b', 'c']) fleet.simulation.cut('a', id);
    await fleet.until(
      Promise.all(names.map((name) => failureOf(fleet.b.lock(name, () => order.push(`taken ${name}`))))),
    );
    const taken = names.filter((name) => order.includes(`taken ${name}`));
    expect(taken.length).toBeGreaterThan(0);
    for (const name of taken) {
      expect(order.filter((line) => line.endsWith(name))).toEqual([`lost ${name}`, `taken ${name}`]);
      expect(await held[name]).toBe('UNAVAILABLE');
    }
  });
});

describe('write-back', () => {
  const setUp = async (fails = () => false) => {
    const written = [];
    const write = async (key, value) => {
      await fleet.sleep(key === 'data' ? 30 : 1);
      if (fails(key)) throw new Error('refused');
      written.push(`${key}=${value}`);
    };
    const fleet = await simulatedFleet(THREE, { write, writeBackMs: 500 });
    return { fleet, written };
  };

  test('repeated sets fold into one later write', async () => {
    const { fleet, written } = await setUp();
    for (const n of range(5)) await fleet.until(fleet.a.set('k', n));
    expect([fleet.a.getCached('k'), [...written]]).toEqual([4, []]);
    await fleet.run(510);
    expect([fleet.a.getCached('k'), written]).toEqual([4, ['k=4']]);
  });

  test('a value is written before another node gets the key, and before close', async () => {
    const { fleet, written } = await setUp();
    await fleet.until(fleet.a.set('k', 1));
    expect([await fleet.until(fleet.b.get('k')), [...written]]).toEqual([1, ['k=1']]);
    await fleet.until(fleet.b.set('k', 2).then(() => fleet.b.close()));
    expect(written).toEqual(['k=1', 'k=2']);
  });

  test('declared order holds, even where two keys wait for each other in turn', async () => {
    const { fleet, written } = await setUp();
    await fleet.until(fleet.a.set('data', 1));
    await fleet.until(fleet.a.set('index', 1, { after: ['data'] }));
    await fleet.until(fleet.a.set('data', 2, { after: ['index'] }));
    await fleet.until(fleet.a.flush());
    expect(written).toEqual(['data=1', 'index=1', 'data=2']);
  });

  test('a failure is reported with its value, uncaches it, and holds back what depends on it', async () => {
    const { fleet, written } = await setUp((key) => key === 'data');
    const lost = [];
    fleet.a.on('writeBackError', ({ key, value }) => lost.push([key, value]));
    await fleet.until(fleet.a.set('data', 1).then(() => fleet.a.set('index', 2, { after: ['data'] })));
    expect(await fleet.until(failureOf(fleet.a.flush()))).toBe('refused');
    expect([written, lost, await fleet.until(fleet.b.getMany(['data', 'index']))]).toEqual([
      [],
      [
        ['data', 1],
        ['index', 2],
      ],
      [undefined, undefined],
    ]);
  });
});

describe('watch and locate', () => {
  test('a watcher hears of each kind of change, by which time it can read the result', async () => {
    const fleet = await simulatedFleet(THREE);
    const seen = [];
    await fleet.until(fleet.b.set('k', 0));
    const stop = await fleet.until(fleet.a.watch('k', async () => seen.push(await fleet.a.get('k'))));
    const changes = [
      () => fleet.b.set('k', 1),
      () => fleet.b.set('k', 2, { tags: ['t'] }),
      () => fleet.c.deleteByTag('other'),
      () => fleet.c.deleteByTag('t'),
      () => fleet.a.update('k', () => 3),
      () => fleet.c.delete('k'),
      async () => stop(),
      () => fleet.b.set('k', 4),
    ];
    for (const change of changes) await fleet.until(change().then(() => fleet.sleep(30)));
    expect(seen.filter((value, n) => value !== undefined || seen[n - 1] !== undefined)).toEqual([
      1,
      2,
      undefined,
      3,
      undefined,
    ]);
  });

  test('a watcher that may have missed a change is told', async () => {
    const fleet = await simulatedFleet(THREE);
    let notices = 0;
    await fleet.until(fleet.a.watch(fleet.keyOf('c'), () => notices++));
    fleet.start('c');
    await fleet.run(100);
    expect(notices).toBe(1);
  });

  test('locate says where a key is and why it misses', async () => {
    const fleet = await simulatedFleet(THREE);
    const key = fleet.keyOf('c');
    await fleet.until(fleet.b.set(key, 1, { ttlMs: 2000 }));
    expect(await fleet.until(fleet.a.locate(key))).toEqual({ owner: 'c', local: 'absent', holders: ['b'] });
    await fleet.until(fleet.a.get(key));
    expect(await fleet.until(fleet.a.locate(key))).toEqual({ owner: 'c', local: 'fresh', holders: ['c', 'b', 'a'] });
    fleet.simulation.cut('a', 'c');
    await fleet.run(LEASE_MS);
    expect(await fleet.until(fleet.a.locate(key))).toEqual({ owner: 'c', local: 'no-lease', holders: undefined });
    await fleet.until(fleet.b.set(fleet.keyOf('b'), 1, { ttlMs: 10 }));
    await fleet.run(20);
    expect((await fleet.until(fleet.b.locate(fleet.keyOf('b')))).local).toBe('expired');
  });
});

test('stats count each read once, and what the owner did', async () => {
  const fleet = await simulatedFleet(THREE);
  const key = fleet.keyOf('c');
  await fleet.until(
    Promise.all([fleet.a.getOrSet(key, () => 1), fleet.a.getOrSet(key, () => 1), fleet.a.get('absent')]),
  );
  await fleet.until(
    fleet.a
      .get(key)
      .then(() => fleet.b.set(key, 2))
      .then(() => fleet.a.get(key)),
  );
  expect(fleet.a.stats()).toMatchObject({
    loads: 1,
    sharedLoads: 1,
    misses: 1,
    localHits: 1,
    peerHits: 1,
    hitRatio: 0.4,
    entries: 1,
  });
  expect(fleet.c.stats().revocations).toBe(1);
});

test('a scan does not flush what is in use, as it does under LRU', async () => {
  const hitsUnder = async (policy) => {
    const { a, until } = await simulatedFleet(['a'], { policy, maxEntries: 100, load: () => 1 });
    const read = (prefix, count) =>
      until(range(count).reduce((last, n) => last.then(() => a.get(`${prefix} ${n}`)), Promise.resolve()));
    for (const _ of range(8)) await read('hot', 50);
    await read('scan', 400);
    return range(50).filter((n) => a.getCached(`hot ${n}`)).length;
  };
  expect([await hitsUnder('adaptive'), await hitsUnder('local-lru')]).toEqual([50, 0]);
});
