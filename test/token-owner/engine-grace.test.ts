import { createCache } from 'covey-cache';
import { expect, test } from 'vitest';
import { failureOf, LEASE_MS, simulatedFleet } from './simulated-fleet.js';
import { keysOf } from './workbench-fleet.js';

const THREE = ['a', 'b', 'c'];
const GRACE_MS = 10 * LEASE_MS;

/** Every member has a copy of one key of each. */
async function warmFleet(ids = THREE) {
  const fleet = await simulatedFleet(ids, { engineGraceMs: GRACE_MS, timeoutMs: 2 * GRACE_MS }, { membership: true });
  const keys = ids.map((id) => fleet.keyOf(id));
  await fleet.until(fleet.a.setMany(keys.map((key) => [key, 'old'])));
  for (const id of ids) await fleet.until(fleet[id].getMany(keys));
  const served = () => ids.flatMap((id) => keys.filter((key) => fleet[id].getCached(key) !== undefined)).length;
  return Object.assign(fleet, { keys, served });
}

function loseEngine({ engine }, ids) {
  engine.ignores = ({ id }) => ids.includes(id);
}

test('a whole fleet goes on without its engine for the grace, and no longer', async () => {
  const fleet = await warmFleet();
  const { writes } = fleet.engine;
  loseEngine(fleet, THREE);
  for (let step = 0; step < 90; step++) {
    await fleet.run(GRACE_MS / 100);
    expect(fleet.served()).toBe(9);
  }
  expect(await fleet.time(fleet.b.set('k', 1))).toBeLessThan(20);
  await fleet.run(LEASE_MS);
  expect(fleet.served()).toBe(0);
  loseEngine(fleet, []);
  await fleet.run(LEASE_MS);
  expect([fleet.served(), fleet.engine.writes]).toEqual([9, writes]);
});

test('without the engine, one member that is silent stops all the others within a lease, until it is back', async () => {
  const fleet = await warmFleet();
  loseEngine(fleet, THREE);
  await fleet.run(2 * LEASE_MS);
  fleet.simulation.pause('c', 2 * LEASE_MS);
  await fleet.run(LEASE_MS);
  expect(fleet.served()).toBe(0);
  await fleet.run(2 * LEASE_MS);
  expect(fleet.served()).toBe(9);
});

test('with the engine, a dead member is replaced as quickly as without the grace', async () => {
  const fleet = await warmFleet();
  fleet.simulation.crash('a');
  expect(await fleet.time(fleet.b.set(fleet.keys[0], 'new'))).toBeLessThan(2 * LEASE_MS);
});

test('a member that has marked a peer vouches for it no more', async () => {
  const fleet = await warmFleet(['a', 'b']);
  loseEngine(fleet, ['b']);
  fleet.simulation.pause('b', 0.7 * LEASE_MS);
  while (JSON.parse(fleet.engine.record).members.length > 1) await fleet.run(1);
  expect(fleet.b.getCached(fleet.keys[1])).toBeUndefined();
});

test('a newcomer takes no key from members that may be vouching for each other', async () => {
  const fleet = await warmFleet(['a', 'b']);
  const [key] = keysOf('c', THREE);
  await fleet.until(fleet.a.set(key, 'old'));
  loseEngine(fleet, ['a', 'b']);
  for (const id of ['a', 'b']) fleet.simulation.cut('c', id);
  const set = fleet.start('c').set(key, 'new');
  expect(await fleet.time(set)).toBeGreaterThan(GRACE_MS);
  expect(fleet.a.getCached(key)).toBeUndefined();
});

test('a newcomer waits only a lease for a dead member, once another has seen it join', async () => {
  const fleet = await warmFleet(['a', 'b']);
  fleet.simulation.crash('a');
  fleet.start('c');
  await fleet.run(50);
  expect(await fleet.time(fleet.c.set(keysOf('c', THREE)[0], 1))).toBeLessThan(2 * LEASE_MS);
});

test('the successors of a fleet that closed start at once, and those of one that was killed wait out the grace', async () => {
  const fleet = await warmFleet(['a', 'b']);
  await fleet.until(Promise.all([fleet.a.close(), fleet.b.close()]));
  expect(await fleet.time(fleet.start('c').set('k', 1))).toBeLessThan(LEASE_MS / 10);
  fleet.simulation.crash('c');
  const waitedMs = await fleet.time(fleet.start('c').set('k', 2));
  expect([waitedMs > GRACE_MS, waitedMs < GRACE_MS + LEASE_MS]).toEqual([true, true]);
});

test.each([
  ['a lease, if all its members come back', [], 0, 2 * LEASE_MS],
  ['the grace, if one does not', ['c'], GRACE_MS, GRACE_MS + 2 * LEASE_MS],
])('a lost record costs %s', async (_, absent, leastMs, mostMs) => {
  const fleet = await simulatedFleet([], { engineGraceMs: GRACE_MS, timeoutMs: 2 * GRACE_MS }, { membership: true });
  for (const id of THREE) fleet.start(id, { peers: fleet.engine.connect({ id, sleep: fleet.sleep }) });
  await fleet.run(2 * LEASE_MS);
  loseEngine(fleet, absent);
  fleet.engine.record = undefined;
  await fleet.run(LEASE_MS / 3);
  const set = failureOf(fleet.a.set('k', 1));
  const waitedMs = LEASE_MS / 3 + (await fleet.time(set));
  expect([await set, waitedMs >= leastMs, waitedMs < mostMs]).toEqual(['no error', true, true]);
});

test('a write that waits for the grace of others fails in time, and says why', async () => {
  const fleet = await warmFleet(['a']);
  fleet.simulation.crash('a');
  const b = fleet.start('b', { timeoutMs: LEASE_MS }).on('state', () => {});
  await fleet.run(3 * LEASE_MS);
  const set = b.set(keysOf('b', ['a', 'b'])[0], 1).catch(({ message }) => message);
  expect(await fleet.time(set)).toBeLessThan(2 * LEASE_MS);
  expect([await set, b.stats().reason]).toEqual(Array(2).fill(expect.stringContaining('engineGraceMs')));
});

test('the record keeps out members that know no grace only while some member uses it', async () => {
  const fleet = await warmFleet(['a']);
  fleet.start('b', { engineGraceMs: 0 });
  await fleet.run(100);
  const formats = [JSON.parse(fleet.engine.record).format];
  await fleet.until(fleet.a.close());
  expect([...formats, JSON.parse(fleet.engine.record).format]).toEqual([1.1, 1]);
});

test.each([-1, Number.NaN, Infinity, '5'])('an engineGraceMs of %s is refused', (engineGraceMs) => {
  expect(() => createCache({ engineGraceMs })).toThrow(/engineGraceMs/);
});
