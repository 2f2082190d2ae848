import { describe, expect, test } from 'vitest';
import { Roster } from '../../src/token-owner/machine/membership/roster.js';
import { startTogether } from './large-fleet.js';
import { LEASE_MS, simulatedFleet } from './simulated-fleet.js';

const THREE = ['a', 'b', 'c'];
const fleetOf = (ids, options) => simulatedFleet(ids, options, { membership: true });
const recordOf = ({ engine }) => JSON.parse(engine.record);
const idsOf = (fleet) => recordOf(fleet).members.map(({ id }) => id);

test('a quiet fleet writes nothing to its engine, and goes on caching', async () => {
  const fleet = await fleetOf(THREE);
  await fleet.until(fleet.a.set('k', 1));
  const { writes } = fleet.engine;
  await fleet.run(30 * LEASE_MS);
  expect([fleet.engine.writes - writes, fleet.a.getCached('k')]).toEqual([0, 1]);
});

test('a death costs two writes: a mark, and the removal a lease later', async () => {
  const fleet = await fleetOf(THREE);
  const { writes } = fleet.engine;
  fleet.simulation.crash('c');
  await fleet.run(LEASE_MS);
  expect(recordOf(fleet).members.flatMap(({ id, mark }) => (mark ? id : []))).toEqual(['c']);
  await fleet.run(LEASE_MS);
  expect([idsOf(fleet).sort(), fleet.engine.writes - writes]).toEqual([['a', 'b'], 2]);
});

test.each([
  ['one member reaches no peer', 1],
  ['no member reaches any peer', 12],
])('when %s, nobody is removed, and the marks are few', async (_, isolated) => {
  const ids = Array.from({ length: 12 }, (_, n) => `m${n}`);
  const fleet = await fleetOf(ids);
  await fleet.run(LEASE_MS);
  const [{ number }, { writes }] = [recordOf(fleet), fleet.engine];
  for (const id of ids.slice(0, isolated)) for (const other of ids) fleet.simulation.cut(id, other);
  await fleet.run(10 * LEASE_MS);
  expect(recordOf(fleet).number).toBe(number);
  expect(fleet.engine.writes - writes).toBeLessThan(100);
});

test('a member that can read the record but not clear its mark stops before it is removed', async () => {
  const fleet = await fleetOf(['a', 'b']);
  const key = fleet.keyOf('b');
  await fleet.until(fleet.b.set(key, 'old'));
  fleet.engine.ignores = ({ id, type }) => id === 'b' && type === 'swap';
  fleet.simulation.cut('a', 'b');
  await fleet.until(fleet.a.set(key, 'new'));
  expect(fleet.b.getCached(key)).toBeUndefined();
});

test('members that start together on a distant engine settle within four leases, and keep one view', async () => {
  // A swap takes the same share of a lease for each member as with 256 members, a lease of 5 s and an engine 20 ms away.
  expect(await startTogether({ count: 32, leaseMs: 625, roundTripMs: 20 })).toMatchObject({ laterWrites: 0 });
});

describe('beside a member that knows only heartbeats', () => {
  const beating = (beat) => ({ id: 'old', incarnation: 'x', beat, leaseMs: LEASE_MS });
  const beatsOf = (fleet) => recordOf(fleet).members.map(({ leaseMs }) => leaseMs === LEASE_MS);

  test('everyone beats, until it is removed for standing still', async () => {
    const fleet = await fleetOf(['a', 'b']);
    expect(beatsOf(fleet)).toEqual([false, false]);
    const { members, revision, number } = recordOf(fleet);
    const joined = { members: [...members, beating(1)], revision: revision + 1, number: number + 1 };
    fleet.engine.record = JSON.stringify({ ...recordOf(fleet), ...joined });
    await fleet.run(LEASE_MS / 2);
    const { writes } = fleet.engine;
    await fleet.run(LEASE_MS / 3);
    expect([beatsOf(fleet), fleet.engine.writes - writes >= 2]).toEqual([[true, true, true], true]);
    await fleet.run(LEASE_MS);
    expect([idsOf(fleet).sort(), beatsOf(fleet)]).toEqual([
      ['a', 'b'],
      [false, false],
    ]);
  });

  test('a view counts from a swap that won, not from a later request that finds its beat in the record', () => {
    const options = { id: 'a', leaseMs: LEASE_MS, graceMs: 0, outlivesMembers: () => false, unique: () => 'y' };
    const roster = new Roster(options);
    roster.observe(0, { format: 1, epoch: 'e', revision: 1, number: 1, trusted: true, members: [beating(1)] });
    roster.observe(1, roster.proposal(0));
    roster.confirm(0, true);
    // This beat lands, but its answer is lost. The next attempt differs from it, and so is seen to have lost.
    const landed = roster.proposal(250);
    expect(roster.proposal(600)).not.toEqual(landed);
    roster.observe(601, landed);
    roster.confirm(600, false);
    expect(roster.view(600).validUntil).toBeLessThan(LEASE_MS);
  });
});
