import { describe, expect, test } from 'vitest';
import { MAX_OWED_INVALIDATIONS } from '../../src/token-owner/limits.js';
import { deferred, failureOf, LEASE_MS, never, simulatedFleet } from './simulated-fleet.js';
import { keysOf } from './workbench-fleet.js';

const FOUR = ['a', 'b', 'c', 'd'];
const THREE = ['a', 'b', 'c'];

describe('what other caches get wrong', () => {
  test('no read on B is stale straight after a set on A', async () => {
    const { a, b, until } = await simulatedFleet(FOUR);
    let stale = 0;
    for (let n = 0; n < 2000; n++) {
      await until(a.set(`k${n % 8}`, n).then(async () => (await b.get(`k${n % 8}`)) === n || stale++));
    }
    expect(stale).toBe(0);
  });

  test('a load that a delete overtook is not cached', async () => {
    const fleet = await simulatedFleet(FOUR);
    let cached = 0;
    for (let n = 0; n < 50; n++) {
      const [key, load] = [`k${n}`, deferred()];
      const early = fleet.a.getOrSet(key, () => load.promise);
      await fleet.run(10);
      await fleet.until(fleet[FOUR[n % 4]].delete(key));
      load.resolve('old');
      expect(await fleet.until(early)).toBe('old');
      for (const id of FOUR) if ((await fleet.until(fleet[id].get(key))) === 'old') cached++;
    }
    expect(cached).toBe(0);
  });

  test('nothing is stale a second after the network dropped during a write', async () => {
    let stale = 0;
    for (let n = 0; n < 10; n++) {
      const fleet = await simulatedFleet(FOUR);
      const key = `k${n}`;
      await fleet.until(fleet.b.set(key, 'old'));
      const write = failureOf(fleet.a.set(key, 'new'));
      for (const id of ['a', 'c', 'd']) fleet.simulation.cut('b', id);
      await fleet.run(500);
      fleet.simulation.heal();
      expect(await fleet.until(write)).toBe('no error');
      await fleet.run(1000);
      if ((await fleet.until(fleet.b.get(key))) === 'old') stale++;
    }
    expect(stale).toBe(0);
  });

  test('a cold key is loaded once for 25 callers on each node', async () => {
    const fleet = await simulatedFleet(FOUR);
    let loads = 0;
    const load = () => fleet.sleep(50).then(() => ++loads);
    const values = await fleet.until(
      Promise.all(FOUR.flatMap((id) => Array.from({ length: 25 }, () => fleet[id].getOrSet('k', load)))),
    );
    expect([loads, new Set(values)]).toEqual([1, new Set([1])]);
  });
});

describe('leases', () => {
  test('after a long pause, a hit is refused before any timer has fired', async () => {
    const fleet = await simulatedFleet(THREE);
    const key = fleet.keyOf('c');
    await fleet.until(fleet.a.set(key, 'old'));
    fleet.simulation.pause('a', 2 * LEASE_MS);
    const afterPause = fleet.hosts.a.sleep(1).then(() => fleet.a.getCached(key));
    expect(await fleet.time(fleet.b.set(key, 'new'))).toBeLessThan(1.02 * LEASE_MS);
    expect(await fleet.until(afterPause)).toBeUndefined();
    expect(await fleet.until(fleet.a.get(key))).toBe('new');
  });

  test('a holder that hears nothing delays a write by one lease, though its requests to renew arrive', async () => {
    const fleet = await simulatedFleet(THREE);
    const key = fleet.keyOf('c');
    await fleet.until(fleet.a.set(key, 'old'));
    await fleet.run(250);
    fleet.simulation.cut('c', 'a', { oneWay: true });
    expect(await fleet.time(fleet.b.set(key, 'new'))).toBeLessThan(LEASE_MS);
    expect(fleet.a.getCached(key)).toBeUndefined();
  });

  test('a lease that lapses and is renewed loses nothing', async () => {
    const fleet = await simulatedFleet(THREE);
    const key = fleet.keyOf('c');
    await fleet.until(fleet.a.set(key, 1));
    fleet.simulation.cut('a', 'c');
    await fleet.run(1.5 * LEASE_MS);
    expect(fleet.a.getCached(key)).toBeUndefined();
    fleet.simulation.heal();
    await fleet.run(LEASE_MS);
    expect(fleet.a.getCached(key)).toBe(1);
  });

  test('a restarted owner acts at once if every member answers, and otherwise after a lease', async () => {
    const fleet = await simulatedFleet(THREE);
    const key = fleet.keyOf('c');
    await fleet.until(fleet.a.set(key, 1));
    expect(await fleet.time(fleet.start('c').set(key, 2))).toBeLessThan(20);
    expect(fleet.a.getCached(key)).toBeUndefined();
    expect(await fleet.until(fleet.a.get(key))).toBe(2);
    fleet.simulation.cut('a', 'c');
    expect(await fleet.time(fleet.start('c').set(key, 3))).toBeGreaterThanOrEqual(LEASE_MS);
    expect(fleet.a.getCached(key)).toBeUndefined();
  });

  test('a holder that closed is not waited for', async () => {
    const fleet = await simulatedFleet(THREE);
    const key = fleet.keyOf('c');
    await fleet.until(fleet.a.set(key, 1).then(() => fleet.a.close()));
    expect(await fleet.until(fleet.b.get(key))).toBe(1);
    expect(await fleet.time(fleet.b.set(key, 2))).toBeLessThan(20);
  });

  test('moving an entry never lengthens its life, however long it is on the way', async () => {
    const fleet = await simulatedFleet(THREE, {}, { network: { latencyMs: 30 } });
    const key = fleet.keyOf('c');
    await fleet.run(300);
    await fleet.until(fleet.a.set(key, 1, { ttlMs: 600 }));
    const expiresAt = fleet.simulation.now + 600;
    expect(await fleet.until(fleet.b.get(key))).toBe(1);
    await fleet.run(expiresAt - fleet.simulation.now - 100);
    expect(fleet.b.getCached(key)).toBe(1);
    await fleet.run(100);
    expect(fleet.b.getCached(key)).toBeUndefined();
  });
});

describe('loading', () => {
  test.each([
    ['fails', () => Promise.reject(new Error('down')), 'down'],
    ['hangs', never, 'TIMEOUT'],
  ])('if a loader %s, its caller is told and a waiter takes over', async (_, loader, failure) => {
    const fleet = await simulatedFleet(THREE);
    const first = failureOf(fleet.a.getOrSet('k', () => fleet.sleep(50).then(loader)));
    await fleet.run(10);
    expect(await fleet.until(fleet.b.getOrSet('k', () => 'second'))).toBe('second');
    expect([await first, await fleet.until(fleet.a.get('k'))]).toEqual([failure, 'second']);
  });

  test("if the loader's node dies, a waiter with no limit takes over within a lease", async () => {
    const fleet = await simulatedFleet(THREE, { readWaitMs: Infinity });
    const key = fleet.keyOf('c');
    void fleet.a.getOrSet(key, never);
    await fleet.run(10);
    const second = fleet.b.getOrSet(key, () => 2);
    await fleet.run(10);
    fleet.simulation.crash('a');
    expect(await fleet.time(second)).toBeLessThan(1.02 * LEASE_MS);
    expect(fleet.b.getCached(key)).toBe(2);
  });

  test('while a dead holder is waited out, readers go to the source one load at a time', async () => {
    const fleet = await simulatedFleet(THREE, { readWaitMs: Infinity });
    const key = fleet.keyOf('c');
    await fleet.until(fleet.a.set(key, 0));
    fleet.simulation.crash('a');
    let loads = 0;
    const read = () => fleet.c.getOrSet(key, () => fleet.sleep(100).then(() => ++loads));
    const first = read();
    await fleet.run(0.3 * LEASE_MS);
    expect(await fleet.until(Promise.all([first, read(), read()]))).toEqual([1, 2, 2]);
    expect(fleet.c.getCached(key)).toBeUndefined();
  });

  test("one caller's abort does not fail the others", async () => {
    const fleet = await simulatedFleet(THREE);
    const controller = new AbortController();
    const load = () => fleet.sleep(50).then(() => 1);
    const first = failureOf(fleet.a.getOrSet('k', load, { signal: controller.signal }));
    const second = fleet.a.getOrSet('k', load);
    await fleet.run(10);
    controller.abort(new Error('gave up'));
    expect([await fleet.until(second), await first, fleet.a.stats().loads]).toEqual([1, 'gave up', 1]);
  });

  test.each([
    ['invalidate', (cache) => cache.invalidate('k')],
    ['deleteByTag', (cache) => cache.deleteByTag('t')],
    ['clear', (cache) => cache.clear()],
  ])('a caller that comes after %s does not share the invalidated load', async (_, invalidate) => {
    const fleet = await simulatedFleet(THREE);
    const load = deferred();
    const early = fleet.a.getOrSet('k', () => load.promise, { tags: ['t'] });
    await fleet.run(10);
    await fleet.until(invalidate(fleet.b));
    expect(await fleet.until(fleet.a.getOrSet('k', () => 'new'))).toBe('new');
    load.resolve('old');
    expect([await fleet.until(early), fleet.a.getCached('k')]).toEqual(['old', 'new']);
  });
});

describe('an owner out of reach', () => {
  const cutOff = async (options) => {
    const fleet = await simulatedFleet(THREE, options);
    fleet.simulation.cut('a', 'c');
    return { fleet, key: fleet.keyOf('c') };
  };

  test('reads go to the loader, uncached, and soon stop waiting', async () => {
    const { fleet, key } = await cutOff();
    expect(await fleet.time(fleet.a.getOrSet(key, () => 1))).toBeLessThan(0.3 * LEASE_MS);
    await fleet.run(LEASE_MS);
    expect(await fleet.time(fleet.a.getOrSet(key, () => 2))).toBe(0);
    expect([fleet.a.getCached(key), fleet.a.stats().loads]).toEqual([undefined, 2]);
    expect(fleet.a.stats().peers.map(({ state }) => state)).toEqual(['ready', 'silent']);
  });

  test('without a lease, a caller shares only a load that starts after it does', async () => {
    const { fleet, key } = await cutOff();
    await fleet.run(2 * LEASE_MS);
    let loads = 0;
    const load = () => Promise.resolve(++loads).then((n) => fleet.sleep(50).then(() => n));
    const first = fleet.a.getOrSet(key, load);
    await fleet.run(10);
    expect(await fleet.until(Promise.all([first, fleet.a.getOrSet(key, load), fleet.a.getOrSet(key, load)]))).toEqual([
      1, 2, 2,
    ]);
  });

  test('a write rejects with UNAVAILABLE, and leaves an invalidation that arrives later', async () => {
    const { fleet, key } = await cutOff();
    await fleet.until(fleet.b.set(key, 'old'));
    await expect(fleet.until(fleet.a.set(key, 'new'))).rejects.toThrow(
      /UNAVAILABLE: could not write "k\d+": its owner "c"/,
    );
    await fleet.run(10 * LEASE_MS);
    expect(fleet.b.getCached(key)).toBe('old');
    fleet.simulation.heal();
    await fleet.run(LEASE_MS);
    expect(await fleet.until(fleet.b.get(key))).toBeUndefined();
  });

  test('too many owed invalidations turn into dropping everything', async () => {
    const { fleet } = await cutOff({ timeoutMs: 50 });
    const [untouched, ...keys] = keysOf('c', THREE, MAX_OWED_INVALIDATIONS + 2);
    await fleet.until(fleet.b.set(untouched, 1));
    await fleet.until(Promise.all(keys.map((key) => failureOf(fleet.a.invalidate(key)))));
    fleet.simulation.heal();
    await fleet.run(2 * LEASE_MS);
    expect(fleet.b.getCached(untouched)).toBeUndefined();
  });

  test('callers get OVERLOADED once too much is waiting', async () => {
    const { fleet, key } = await cutOff({ maxEntries: 10 });
    const value = new Uint8Array(15 * 2 ** 20);
    const failures = await fleet.until(
      Promise.all(Array.from({ length: 10 }, () => failureOf(fleet.a.set(key, value)))),
    );
    expect(failures).toEqual([...Array(8).fill('UNAVAILABLE'), 'OVERLOADED', 'OVERLOADED']);
  });
});

test('peers whose lists differ say so, report no write as done, and recover when that is mended', async () => {
  const fleet = await simulatedFleet(THREE);
  const events = [];
  fleet.a.on('peersDiffer', ({ peer }) => events.push(peer));
  await fleet.until(fleet.a.set('k0', 1));
  fleet.start('c', { peers: ['a', 'b', 'c', 'd'] });
  await fleet.run(50);
  const writes = THREE.flatMap((id) => THREE.map((owner) => failureOf(fleet[id].set(fleet.keyOf(owner), 2))));
  expect(new Set(await fleet.until(Promise.all(writes)))).toEqual(new Set(['UNAVAILABLE']));
  expect([events[0], fleet.a.getCached('k0')]).toEqual(['c', undefined]);
  await fleet.until(fleet.start('c').set('k0', 3));
  await fleet.run(LEASE_MS);
  await fleet.until(fleet.b.set('k0', 4));
  expect(await fleet.until(fleet.a.get('k0'))).toBe(4);
});
