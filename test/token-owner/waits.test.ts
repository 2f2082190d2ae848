import { describe, expect, test } from 'vitest';
import { failureOf, LEASE_MS, never, simulatedFleet } from './simulated-fleet.js';
import { keysOf, scenario } from './workbench-fleet.js';

const THREE = ['a', 'b', 'c'];
const EIGHT = [...'abcdefgh'];
const READ_WAIT_MS = LEASE_MS / 20;
const TIMEOUT_MS = 3 * LEASE_MS;

describe('a reader with a loader waits for the fleet no longer than readWaitMs', () => {
  const obstacles = {
    'a dead owner': (fleet) => fleet.simulation.crash('c'),
    'a dead holder': async (fleet, key) => {
      await fleet.until(fleet.b.set(key, 'old'));
      fleet.simulation.crash('b');
    },
    'a node that dies while it loads': async (fleet, key) => {
      void fleet.b.getOrSet(key, never);
      await fleet.run(10);
      fleet.simulation.crash('b');
    },
    "another node's slow update": async (fleet, key) => {
      void failureOf(fleet.b.update(key, never));
      await fleet.run(10);
    },
    "this node's write that waits for a dead holder": async (fleet, key) => {
      await fleet.until(fleet.b.set(key, 'old'));
      fleet.simulation.crash('b');
      void fleet.a.invalidate(key);
    },
  };

  test.each(Object.keys(obstacles))('behind %s', async (obstacle) => {
    const fleet = await simulatedFleet(THREE);
    const key = fleet.keyOf('c');
    await obstacles[obstacle](fleet, key);
    const read = fleet.a.getOrSet(key, () => 'loaded');
    expect(await fleet.time(read)).toBeLessThanOrEqual(READ_WAIT_MS);
    expect([await read, fleet.a.getCached(key), fleet.a.stats().uncachedReads]).toEqual(['loaded', undefined, 1]);
  });

  test('and not at all once the owner is known to be silent', async () => {
    const fleet = await simulatedFleet(THREE);
    fleet.simulation.crash('c');
    await fleet.until(fleet.a.getOrSet(fleet.keyOf('c'), () => 1));
    await fleet.run(READ_WAIT_MS);
    expect(await fleet.time(fleet.a.getOrSet(fleet.keyOf('c', 1), () => 1))).toBe(0);
  });

  test('nor in a new epoch, whose keys are cached once it has settled', async () => {
    const fleet = await simulatedFleet([], {}, { membership: true });
    for (const id of THREE) fleet.start(id, { peers: fleet.engine.connect({ id, sleep: fleet.sleep }, false) });
    await fleet.run(LEASE_MS / 2);
    expect(await fleet.time(fleet.a.getOrSet('k', () => 1))).toBeLessThan(READ_WAIT_MS / 4);
    await fleet.run(LEASE_MS);
    await fleet.until(fleet.a.getOrSet('k', () => 2));
    expect(fleet.a.getCached('k')).toBe(2);
  });

  test('a reader without a loader, which shares the request, goes on waiting and gets the value', async () => {
    const fleet = await simulatedFleet(THREE);
    const key = fleet.keyOf('c');
    await fleet.until(fleet.b.set(key, 'cached'));
    fleet.simulation.pause('b', 3 * READ_WAIT_MS);
    const reads = Promise.all([fleet.a.get(key), fleet.a.getOrSet(key, () => 'loaded')]);
    expect(await fleet.until(reads)).toEqual(['cached', 'loaded']);
  });

  test('so does one whose source is behind, because of writeBackMs', async () => {
    let stored = 'old';
    const write = async (_key, value) => {
      await fleet.sleep(4 * READ_WAIT_MS);
      stored = value;
    };
    const fleet = await simulatedFleet(THREE, { load: () => stored, write, writeBackMs: 10_000 });
    await fleet.until(fleet.b.set('k', 'new'));
    expect(await fleet.until(fleet.a.get('k'))).toBe('new');
  });

  test('so does one that lacks that option, while another node is writing the value back', async () => {
    let stored = 'old';
    const write = async (_key, value) => {
      await fleet.sleep(4 * READ_WAIT_MS);
      stored = value;
    };
    const fleet = await simulatedFleet(THREE);
    await fleet.until(fleet.b.namespace('rows', { write, writeBackMs: 10_000 }).set('k', 'new'));
    expect(await fleet.until(fleet.a.namespace('rows', { load: () => stored }).get('k'))).toBe('new');
  });

  test('one that is allowed to wait for a lease sits out a new epoch', async () => {
    const fleet = await simulatedFleet([], { readWaitMs: Infinity }, { membership: true });
    fleet.start('a', { peers: fleet.engine.connect({ id: 'a', sleep: fleet.sleep }, false) });
    await fleet.run(LEASE_MS / 2);
    await fleet.until(fleet.a.getOrSet('k', () => 1));
    expect(fleet.a.getCached('k')).toBe(1);
  });

  test('a busy key whose loader is slower than readWaitMs is cached again once its owner is back', async () => {
    const fleet = await simulatedFleet(THREE);
    const key = fleet.keyOf('c');
    const keepReading = async (forMs) => {
      for (let ms = 0; ms < forMs; ms += 10) {
        void fleet.a.getOrSet(key, () => fleet.sleep(4 * READ_WAIT_MS).then(() => 'loaded'));
        await fleet.run(10);
      }
    };
    fleet.simulation.crash('c');
    await keepReading(2 * LEASE_MS);
    fleet.start('c');
    await keepReading(2 * LEASE_MS);
    expect(fleet.a.getCached(key)).toBe('loaded');
  });

  test("the reader's own pause does not count", async () => {
    const fleet = await simulatedFleet(THREE);
    const key = fleet.keyOf('c');
    await fleet.until(fleet.c.set(key, 'cached'));
    const read = fleet.a.getOrSet(key, () => 'loaded');
    await fleet.run(0.1);
    fleet.simulation.pause('c', 4 * READ_WAIT_MS);
    fleet.simulation.pause('a', 4 * READ_WAIT_MS);
    expect(await fleet.until(read)).toBe('cached');
  });
});

describe('waiting for a load', () => {
  async function stampede(load, options = {}) {
    const fleet = await simulatedFleet(EIGHT, options);
    let loads = 0;
    const counted = () => ++loads && load(fleet);
    const reads = Promise.all(EIGHT.flatMap((id) => [1, 2].map(() => fleet[id].getOrSet('k', counted).catch(String))));
    return { waitedMs: await fleet.time(reads), loads, results: new Set(await reads) };
  }

  test('a slow load still runs once for the whole fleet', async () => {
    const { loads, results } = await stampede((fleet) => fleet.sleep(2 * LEASE_MS).then(() => 'slow'));
    expect([loads, ...results]).toEqual([1, 'slow']);
  });

  test.each([
    ['fails', () => Promise.reject(new Error('down'))],
    ['finds nothing', () => undefined],
  ])('when it %s, the others do not take turns', async (_outcome, end) => {
    const { waitedMs } = await stampede((fleet) => fleet.sleep(500).then(end));
    expect(waitedMs).toBeLessThan(2 * 500 + READ_WAIT_MS);
  });

  test('when it hangs, nobody waits for more than two timeouts', async () => {
    const { waitedMs } = await stampede(never, { loadTimeoutMs: 500 });
    expect(waitedMs).toBeLessThanOrEqual(2 * 500 + READ_WAIT_MS);
  });

  test('nor does anyone who comes while it goes on hanging', async () => {
    const fleet = await simulatedFleet(EIGHT, { loadTimeoutMs: 200 }, { invariants: false });
    const waits = [];
    for (let round = 0; round < 60; round++) {
      const { now } = fleet.simulation;
      for (const id of EIGHT) waits.push(fleet[id].getOrSet('k', never).catch(() => fleet.simulation.now - now));
      await fleet.run(7);
    }
    expect(Math.max(...(await fleet.until(Promise.all(waits))))).toBeLessThanOrEqual(2 * 200 + READ_WAIT_MS);
  });

  test('when it fails, every node that waited can fall back on the expired value', async () => {
    const fleet = await simulatedFleet(EIGHT, { ttlMs: 100, staleIfErrorMs: 60_000 });
    await fleet.until(fleet.a.set('k', 'expired'));
    await fleet.run(200);
    const load = () => fleet.sleep(500).then(() => Promise.reject(new Error('down')));
    const reads = Promise.all(EIGHT.map((id) => fleet[id].getOrSet('k', load)));
    expect(await fleet.time(reads)).toBeLessThan(2 * 500 + READ_WAIT_MS);
    expect(await reads).toEqual(EIGHT.map(() => 'expired'));
  });

  test.each([
    ['fails at once', 0],
    ['fails slowly', 100],
    ['hangs', 60_000],
  ])('and so can every later reader, for as long as the source %s', async (_how, loadMs) => {
    const fleet = await simulatedFleet(THREE, { ttlMs: 100, staleIfErrorMs: 60_000, loadTimeoutMs: 200 });
    await fleet.until(fleet.a.set('k', 'expired'));
    await fleet.run(200);
    const load = () => fleet.sleep(loadMs).then(() => Promise.reject(new Error('down')));
    const reads = [];
    for (let round = 0; round < 60; round++) {
      for (const id of THREE) reads.push(fleet[id].getOrSet('k', load).catch(String));
      await fleet.run(15);
    }
    expect(new Set(await fleet.until(Promise.all(reads)))).toEqual(new Set(['expired']));
  });

  test('when its node closes, one other node loads for all', async () => {
    const fleet = await simulatedFleet(EIGHT);
    const key = fleet.keyOf('h');
    void failureOf(fleet.a.getOrSet(key, never));
    await fleet.run(10);
    let loads = 0;
    const load = () => fleet.sleep(20).then(() => ++loads);
    const reads = Promise.all(EIGHT.slice(1).map((id) => fleet[id].getOrSet(key, load)));
    await fleet.run(10);
    await fleet.until(Promise.all([fleet.a.close(), reads]));
    expect(loads).toBe(1);
  });
});

describe('writes', () => {
  const silences = {
    'an owner': [false, (fleet) => fleet.simulation.cut('a', 'c')],
    'the engine': [true, (fleet) => THREE.map((id) => fleet.simulation.cut(id, 'engine'))],
  };

  test.each(Object.keys(silences))(
    'reject at once when %s has been silent for timeoutMs, and are owed',
    async (who) => {
      const [membership, silence] = silences[who];
      const fleet = await simulatedFleet(THREE, {}, { membership });
      const key = fleet.keyOf('c');
      silence(fleet);
      await fleet.run(TIMEOUT_MS + LEASE_MS / 2);
      const failures = Promise.all([fleet.a.set(key, 1), fleet.a.deleteByTag('t')].map(failureOf));
      expect([await fleet.time(failures), ...(await failures)]).toEqual([0, 'UNAVAILABLE', 'UNAVAILABLE']);
      expect(fleet.a.stats()).toMatchObject({ failedWrites: 2, owedInvalidations: 2 });
      fleet.simulation.heal();
      await fleet.run(3 * LEASE_MS);
      expect(fleet.a.stats().owedInvalidations).toBe(0);
    },
  );

  test('do not count the time in which their owner was no member', async () => {
    const fleet = await simulatedFleet(THREE, {}, { membership: true });
    fleet.simulation.cut('c', 'engine');
    await fleet.run(TIMEOUT_MS + 3 * LEASE_MS);
    const writes = [];
    for (const id of ['a', 'b']) {
      const writeMany = () => failureOf(fleet[id].setMany(Array.from({ length: 30 }, (_, n) => [`${id}${n}`, n])));
      fleet[id].on('members', () => writes.push(writeMany()));
    }
    fleet.simulation.heal();
    // The others read of its return before they hear from it.
    for (const id of ['a', 'b']) fleet.simulation.cut('c', id);
    for (let step = 0; writes.length < 2 && step < 200; step++) await fleet.run(10);
    fleet.simulation.heal();
    expect(await fleet.until(Promise.all(writes))).toEqual(['no error', 'no error']);
  });

  test('that fail name the key, lock or namespace as their caller did', async () => {
    const fleet = await simulatedFleet([], { peers: ['a', 'b'] });
    fleet.start('a');
    fleet.start('b', { peers: ['a', 'b', 'c'] });
    await fleet.run(100);
    const admins = fleet.a.namespace('users').namespace('1:admins');
    const calls = [admins.set('7', 1), admins.lock('job', () => {}), fleet.a.lock('job', () => {}), admins.clear()];
    const failures = [...calls, admins.watch('7', () => {})].map((call) => call.catch(({ message }) => message));
    expect((await fleet.until(Promise.all(failures))).map((message) => message.split(': ')[1])).toEqual([
      'could not write "users/1:admins/7"',
      'could not lock "users/1:admins/job"',
      'could not lock "job"',
      'could not clear "users/1:admins/" in a part of the cache',
      'could not watch "users/1:admins/7"',
    ]);
  });

  test('do not blame the fleet for a pause of their own process', async () => {
    const fleet = await simulatedFleet(['a'], {}, { membership: true });
    fleet.simulation.pause('a', 2 * TIMEOUT_MS);
    const write = fleet.hosts.a.sleep(1).then(() => fleet.a.set('k', 1));
    expect(await fleet.until(failureOf(write))).toBe('no error');
  });

  test('that such a pause has outlasted name it as the cause', async () => {
    const fleet = await simulatedFleet(THREE);
    fleet.simulation.crash('c');
    const failure = fleet.a.set(fleet.keyOf('c'), 1).catch(String);
    await fleet.run(10);
    fleet.simulation.pause('a', 2 * TIMEOUT_MS);
    expect(await fleet.until(failure)).toMatch(/this process did not run for 6\d{3} ms/);
  });

  test.each(['set', 'lock'])(
    'end within timeoutMs and a lease while their owner keeps restarting: %s',
    async (call) => {
      const fleet = await simulatedFleet(THREE);
      // Each new owner answers, but waits a lease for the dead member, and never lives that long.
      fleet.simulation.crash('b');
      const restart = () => fleet.start('c') && fleet.simulation.schedule(LEASE_MS / 2, restart);
      restart();
      const failures = Promise.all(EIGHT.map((key) => failureOf(fleet.a[call](key, call === 'set' ? 1 : () => 1))));
      expect(await fleet.time(failures)).toBeLessThanOrEqual(TIMEOUT_MS + LEASE_MS);
      expect(await failures).toContain('UNAVAILABLE');
    },
  );

  test('but a lock waits for its holder however long that takes, while a member joins', async () => {
    const fleet = await simulatedFleet(THREE, {}, { membership: true, invariants: false });
    const held = EIGHT.map((name) => failureOf(fleet.a.lock(name, () => fleet.sleep(3 * TIMEOUT_MS))));
    await fleet.run(20);
    const lockAll = (id) => EIGHT.map((name) => failureOf(fleet[id].lock(name, () => {})));
    const waiting = lockAll('b');
    await fleet.run(20);
    waiting.push(...lockAll('c'));
    await fleet.run(1.5 * TIMEOUT_MS);
    fleet.start('d');
    expect(new Set(await fleet.until(Promise.all([...held, ...waiting])))).toEqual(new Set(['no error']));
  });

  test('are counted, with the time that they waited', async () => {
    const fleet = await simulatedFleet(THREE);
    const key = fleet.keyOf('c');
    const calls = [() => fleet.a.set(key, 1), () => fleet.a.update(key, (n) => n + 1), () => fleet.a.clear()];
    let waitedMs = 0;
    for (const call of calls) waitedMs += await fleet.time(call());
    expect(fleet.a.stats()).toMatchObject({ writes: 3, writeWaitMs: expect.closeTo(waitedMs), failedWrites: 0 });
  });
});

test('a watcher that loses touch with the owner is told, and again when it is back', async () => {
  const fleet = await simulatedFleet(THREE);
  let notices = 0;
  await fleet.until(fleet.a.watch(fleet.keyOf('c'), () => notices++));
  await fleet.run(3 * LEASE_MS);
  expect(notices).toBe(0);
  fleet.simulation.cut('a', 'c');
  await fleet.run(LEASE_MS + READ_WAIT_MS);
  expect(notices).toBe(1);
  await fleet.until(fleet.b.set(fleet.keyOf('c'), 1));
  const before = notices;
  fleet.simulation.heal();
  await fleet.run(LEASE_MS / 2);
  expect(notices).toBeGreaterThan(before);
});

test('close finishes, and the node leaves, with as many calls pending as there may be', async () => {
  const fleet = await simulatedFleet(['a', 'b'], {}, { membership: true, invariants: false });
  const key = fleet.keyOf('b');
  for (let n = 0; n < 100_000; n++) fleet.a.has(key).catch(() => {});
  expect(await fleet.until(failureOf(fleet.a.close()))).toBe('no error');
  expect(fleet.b.stats().peers).toEqual([]);
});

test('a write whose owner falls silent late is not given a whole timeout on top of its wait', async () => {
  const timeoutMs = LEASE_MS / 2;
  const fleet = await simulatedFleet(THREE, { timeoutMs });
  const key = fleet.keyOf('c');
  await fleet.until(fleet.b.set(key, 'old'));
  const heal = fleet.simulation.cut('a', 'c');
  const write = failureOf(fleet.a.invalidate(key));
  const start = fleet.simulation.now;
  await fleet.run(0.35 * LEASE_MS);
  heal();
  fleet.simulation.crash('b');
  await fleet.run(0.75 * LEASE_MS);
  fleet.simulation.crash('c');
  expect(await fleet.until(write)).toBe('UNAVAILABLE');
  expect(fleet.simulation.now - start).toBeLessThanOrEqual(timeoutMs + LEASE_MS);
});

describe('a write whose owner renews its lease but never grants', () => {
  function stuck(writes) {
    const fleet = scenario(['owner', 'a'], () => ({ leaseMs: LEASE_MS, timeoutMs: TIMEOUT_MS }));
    const { bench } = fleet;
    for (const [call, key] of keysOf('owner', ['owner', 'a'], writes).entries()) {
      bench.step('a', { type: 'put', key, item: undefined, call });
    }
    bench.inFlight.splice(0);
    fleet.wait(TIMEOUT_MS + LEASE_MS);
    return fleet.outcome(0);
  }

  test('fails after timeoutMs and a lease, and says what is known', () => {
    expect(stuck(1).error.message).toMatch(/its owner "owner" answers, but/);
  });

  test('goes on waiting while its node has a backlog', () => {
    expect(stuck(1001)).toBeUndefined();
  });
});
