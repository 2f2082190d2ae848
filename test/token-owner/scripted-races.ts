// Races that need too many coincidences for the fault scenario to draw them. The seed picks one, and the network's delays.
import { createCacheWithSlices } from '../../src/token-owner/node/create.js';
import { LEASE_MS, simulatedFleet } from './simulated-fleet.js';
import { keysOf } from './workbench-fleet.js';

const FOUR = ['owner', 'a', 'b', 'silent'];

function demandNot(value, old, what) {
  if (value === old) throw new Error(`stale read: ${what} gave "${old}"`);
}

/** A silent holder evicts its master, which reaches the owner only after the removal has been set aside. */
async function masterCrossesOverdueRemoval(options) {
  const fleet = await simulatedFleet(FOUR, { maxEntries: 1 }, options);
  const key = fleet.keyOf('owner');
  await fleet.until(fleet.silent.getOrSet(key, () => 'old'));
  const heal = fleet.simulation.cut('owner', 'silent');
  await fleet.until(fleet.silent.set(fleet.keyOf('silent'), 'evicts the first'));
  const invalidation = fleet.a.invalidate(key);
  await fleet.run(5);
  await fleet.until(fleet.b.get(key));
  heal();
  await fleet.until(invalidation);
  await fleet.run(LEASE_MS / 10);
  demandNot(await fleet.until(fleet.b.get(key)), 'old', 'a read after the invalidation');
}

/** A node that is cut off still has the write token and its lease, and writes while a removal waits for it. */
async function silentWriterWrites(options) {
  const fleet = await simulatedFleet(FOUR, {}, options);
  const key = fleet.keyOf('owner');
  await fleet.until(fleet.silent.set(key, 'first'));
  fleet.simulation.cut('owner', 'silent');
  void fleet.a.invalidate(key).catch(() => {});
  await fleet.run(5);
  await fleet.until(fleet.b.getOrSet(key, () => 'old'));
  await fleet.until(fleet.silent.set(key, 'new'));
  demandNot(fleet.b.getCached(key), 'old', 'a hit after the set');
}

/**
 * The node `slow` reviews so slowly that its copy of `key` stays on its way from `a` to the newcomer `c`. The key will move
 * on to `d` when that joins.
 */
async function copyOnItsWay(options) {
  const fleet = await simulatedFleet(['a', 'b'], {}, { ...options, membership: true });
  const slices = { entries: 1, pauseMs: 10 * LEASE_MS };
  const host = fleet.simulation.start('slow');
  const peers = fleet.engine.connect(host, true);
  const slow = host.adopt(createCacheWithSlices({ ...host.options, leaseMs: LEASE_MS, peers }, slices));
  slow.on('state', () => {});
  await fleet.run(LEASE_MS);
  const members = ['a', 'b', 'slow'];
  const [ofC, ofD] = [keysOf('c', [...members, 'c'], 500), keysOf('d', [...members, 'c', 'd'], 500)];
  const ofA = keysOf('a', members, 500);
  const key = ofA.find((each) => ofC.includes(each) && ofD.includes(each));
  for (const each of [...ofA.filter((other) => other !== key).slice(0, 10), key]) {
    await fleet.until(slow.getOrSet(each, () => 'old'));
  }
  fleet.start('c');
  await fleet.run(LEASE_MS / 10);
  // Looking the key up reviews it.
  void slow.locate(key).catch(() => {});
  return Object.assign(fleet, { slow, slices, key });
}

/** A second change of view comes at once, and the new owner stops waiting before the copy is reviewed again. */
async function copyAwaitsSecondReview(options) {
  const fleet = await copyOnItsWay(options);
  fleet.start('d');
  await fleet.run(LEASE_MS / 10);
  await fleet.until(fleet.b.set(fleet.key, 'new'));
  demandNot(fleet.slow.getCached(fleet.key), 'old', 'a hit after the set');
}

/** The first new owner stops waiting and grants a write. Only then comes a second change of view, and a quick review. */
async function copyOutstaysItsOwner(options) {
  const fleet = await copyOnItsWay(options);
  await fleet.until(fleet.b.invalidate(fleet.key));
  fleet.slices.entries = 1000;
  fleet.start('d');
  await fleet.run(LEASE_MS / 2);
  demandNot(fleet.slow.getCached(fleet.key), 'old', 'a hit after the invalidation');
}

export const RACES = [masterCrossesOverdueRemoval, silentWriterWrites, copyAwaitsSecondReview, copyOutstaysItsOwner];

export const runSeed = (seed, { invariants = true } = {}) => RACES[seed % RACES.length]({ seed, invariants });
