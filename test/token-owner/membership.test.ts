import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { parseRecord } from '../../src/token-owner/machine/membership/record.js';
import { failureOf, LEASE_MS, simulatedFleet } from './simulated-fleet.js';

const FIVE = ['a', 'b', 'c', 'd', 'e'];
const KEYS = Array.from({ length: 500 }, (_, n) => `key ${n}`);
const fleetOf = (ids, options) => simulatedFleet(ids, options, { membership: true });
const fill = (fleet, ids) => fleet.until(Promise.all(KEYS.map((key, n) => fleet[ids[n % ids.length]].set(key, n))));
const kept = async (fleet, id) => (await fleet.until(fleet[id].getMany(KEYS))).filter((value, n) => value === n).length;

test("a dead node's keys can be written again within two leases, and the others' stay cached", async () => {
  const fleet = await fleetOf(FIVE);
  const [moving, staying] = [fleet.keyOf('e'), fleet.keyOf('b')];
  await fleet.until(
    fleet.a.setMany([
      [moving, 1],
      [staying, 1],
    ]),
  );
  fleet.simulation.crash('e');
  expect(await fleet.time(fleet.c.set(moving, 2))).toBeLessThan(2 * LEASE_MS);
  expect([fleet.a.getCached(moving), fleet.a.getCached(staying)]).toEqual([undefined, 1]);
});

test('a node that joins takes over its keys with their copies', async () => {
  const fleet = await fleetOf(['a', 'b']);
  await fill(fleet, ['a', 'b']);
  const members = [];
  fleet.a.on('members', (event) => members.push(event.members));
  fleet.start('c');
  await fleet.run(100);
  expect([await kept(fleet, 'c'), members]).toEqual([KEYS.length, [['a', 'b', 'c']]]);
});

test('a rolling restart fails no call and keeps the entries', async () => {
  const write = () => fleet.sleep(15);
  const fleet = await fleetOf(FIVE, { load: () => undefined, write });
  await fill(fleet, FIVE);
  const running = new Set(FIVE);
  const outcomes = new Set();
  let restarting = true;
  const traffic = async (n) => {
    for (; restarting; await fleet.sleep(3)) {
      const id = FIVE[n++ % 5];
      if (running.has(id))
        void failureOf(fleet[id].update(`busy ${n % 37}`, () => n)).then((outcome) => outcomes.add(outcome));
    }
  };
  void traffic(0);
  for (const id of FIVE) {
    running.delete(id);
    await fleet.run(100);
    await fleet.until(fleet[id].close());
    fleet.start(id);
    running.add(id);
    await fleet.run(100);
  }
  restarting = false;
  await fleet.run(LEASE_MS);
  expect([outcomes, await kept(fleet, 'a')]).toEqual([new Set(['no error']), KEYS.length]);
});

test('a node cut off from the engine stops serving copies, and comes back', async () => {
  const fleet = await fleetOf(['a', 'b']);
  const errors = new Set();
  fleet.a.on('membershipError', ({ code }) => errors.add(code));
  await fill(fleet, ['a']);
  const heal = fleet.simulation.cut('a', 'engine');
  await fleet.run(LEASE_MS);
  expect([KEYS.filter((key) => fleet.a.getCached(key) !== undefined), errors]).toEqual([[], new Set(['UNAVAILABLE'])]);
  await fleet.until(fleet.b.set(KEYS[0], 'new'));
  heal();
  await fleet.run(2 * LEASE_MS);
  expect(await fleet.until(fleet.a.get(KEYS[0]))).toBe('new');
});

test.each([
  ['restarts empty', () => undefined],
  ['goes back to an earlier record', (earlier) => earlier],
])('an engine that %s does not make two owners', async (_, restore) => {
  const fleet = await fleetOf(['a']);
  const earlier = fleet.engine.record;
  fleet.start('b');
  await fleet.run(LEASE_MS);
  await fill(fleet, ['b']);
  for (const other of ['a', 'engine']) fleet.simulation.cut('b', other);
  fleet.engine.record = restore(earlier);
  const forgetful = (id) => ({ peers: fleet.engine.connect({ id, sleep: fleet.sleep }) });
  const c = fleet.start('c', forgetful('c'));
  fleet.start('a', forgetful('a'));
  fleet.simulation.cut('b', 'c');
  await fleet.until(
    Promise.all(KEYS.map((key) => c.set(key, 'new').then(() => expect(fleet.b.getCached(key)).toBeUndefined()))),
  );
});

test('a client that alone sees the record go back has a view again after a lease', async () => {
  const fleet = await fleetOf(['a', 'b']);
  const client = fleet.start('script', { role: 'client' });
  const { record } = fleet.engine;
  // A write that only the client sees is lost, as in a failover.
  fleet.engine.ignores = ({ id }) => id !== 'script';
  fleet.engine.record = JSON.stringify({ ...JSON.parse(record), revision: JSON.parse(record).revision + 1 });
  await fleet.run(LEASE_MS / 20);
  fleet.engine.record = record;
  fleet.engine.ignores = () => false;
  await fleet.run(1.1 * LEASE_MS);
  expect(client.stats().state).not.toBe('caching');
  expect(await fleet.time(client.set('key', 1))).toBeLessThan(LEASE_MS / 2);
  expect([await fleet.until(fleet.a.get('key')), fleet.engine.record]).toEqual([1, record]);
});

test("an engine's silence is reported in whole milliseconds", async () => {
  const fleet = await fleetOf(['a']);
  const error = new Promise((resolve) => fleet.a.on('membershipError', resolve));
  fleet.simulation.cut('a', 'engine');
  expect((await fleet.until(error)).message).toContain('did not answer in 333 ms');
});

test('a client reads and writes, but owns and keeps nothing', async () => {
  for (const membership of [false, true]) {
    const fleet = await simulatedFleet(['a', 'b'], {}, { membership });
    await fleet.until(fleet.a.set('k', 1));
    const job = fleet.start('job', { role: 'client' });
    expect(await fleet.until(job.get('k'))).toBe(1);
    expect(await fleet.until(job.update('k', (n) => n + 1))).toBe(2);
    await fleet.until(job.set('l', 5));
    expect([job.stats().entries, fleet.a.stats().peers.length]).toEqual([0, 1]);
    await fleet.until(job.close());
    expect(await fleet.until(fleet.b.getMany(['k', 'l']))).toEqual([2, 5]);
    expect(await fleet.time(fleet.b.invalidate('k'))).toBeLessThan(20);
  }
});

test("another version's entry is a miss, but invalidations reach both", async () => {
  const fleet = await simulatedFleet(['a', 'b'], { valueVersion: 'old' });
  const b = fleet.start('b', { valueVersion: 'new' });
  await fleet.until(fleet.a.set('k', 'old shape'));
  expect([await fleet.until(b.get('k')), fleet.a.getCached('k')]).toEqual([undefined, 'old shape']);
  await fleet.until(b.invalidate('k'));
  expect(fleet.a.getCached('k')).toBeUndefined();
  await fleet.until(fleet.a.set('k', 'old shape'));
  expect(await fleet.until(b.getOrSet('k', () => 'new shape'))).toBe('new shape');
});

test('a stored record of format 1 is joined, and anything else is reported and left alone', async () => {
  const stored = readFileSync(new URL('fixtures/membership-1.json', import.meta.url), 'utf8');
  const fleet = await fleetOf([]);
  fleet.engine.record = stored;
  await fleet.until(
    fleet
      .start('new')
      .set('k', 1)
      .catch(() => fleet.new.set('k', 1)),
  );
  expect(parseRecord(fleet.engine.record)).toMatchObject({ epoch: JSON.parse(stored).epoch, members: [{ id: 'new' }] });
  for (const [record, problem] of [
    ['{"format":2}', /needs a later release/],
    ['hello', /something else/],
  ]) {
    fleet.engine.record = record;
    const error = await fleet.until(new Promise((resolve) => fleet.new.once('membershipError', resolve)));
    expect([error.message, fleet.engine.record]).toEqual([expect.stringMatching(problem), record]);
  }
});
