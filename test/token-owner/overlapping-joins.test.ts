import { expect, test } from 'vitest';
import { deferred, failureOf, LEASE_MS, simulatedFleet } from './simulated-fleet.js';

const fleetOf = (ids, options) => simulatedFleet(ids, options, { membership: true });

test.each([4, 6, 7, 8, 9, 10])('locks and copies outlast two joins that are %d ms apart', async (gapMs) => {
  const fleet = await simulatedFleet(['a', 'b'], {}, { membership: true, seed: gapMs + 1 });
  const keys = Array.from({ length: 24 }, (_, n) => `key ${n}`);
  const { promise, resolve } = deferred();
  const locks = keys.map((name) => failureOf(fleet.a.lock(name, () => promise)));
  await fleet.until(fleet.a.setMany(keys.map((key) => [key, 1])));
  await fleet.run(50);
  fleet.start('c');
  await fleet.run(gapMs);
  fleet.start('d');
  await fleet.run(1.2 * LEASE_MS);
  resolve();
  expect(new Set(await fleet.until(Promise.all(locks)))).toEqual(new Set(['no error']));
  expect(await fleet.until(fleet.b.getMany(keys))).toEqual(keys.map(() => 1));
});

test('a lock outlasts a claim that reaches its new owner after the next view has', async () => {
  const fleet = await fleetOf(['a', 'b']);
  const { promise, resolve } = deferred();
  const locks = Array.from({ length: 12 }, (_, n) => failureOf(fleet.a.lock(`lock ${n}`, () => promise)));
  await fleet.run(20);
  // While its old owner is paused, a token cannot be claimed.
  fleet.simulation.pause('b', 40);
  fleet.start('c');
  await fleet.run(30);
  fleet.simulation.cut('a', 'c');
  await fleet.run(30);
  fleet.engine.ignores = ({ id }) => id === 'a';
  fleet.start('d');
  await fleet.run(20);
  fleet.simulation.heal();
  await fleet.run(150);
  fleet.engine.ignores = () => false;
  await fleet.run(2 * LEASE_MS);
  resolve();
  expect(new Set(await fleet.until(Promise.all(locks)))).toEqual(new Set(['no error']));
});

test.each(Array.from({ length: 12 }, (_, n) => n + 1))(
  'members that start together lose no update, with seed %d',
  async (seed) => {
    const fleet = await simulatedFleet([], {}, { membership: true, seed });
    const counts = [...'abcdefgh'].map((id) => fleet.start(id).update(`n${seed}`, (count = 0) => count + 1));
    expect((await fleet.until(Promise.all(counts))).sort()).toEqual([1, 2, 3, 4, 5, 6, 7, 8]);
  },
);

test.each(['has never had any', 'has closed'])('a client says that a fleet which %s has no members', async (past) => {
  const fleet = await fleetOf(past === 'has closed' ? ['a'] : [], { timeoutMs: LEASE_MS });
  await fleet.until(Promise.resolve(fleet.a?.close()));
  const client = fleet.start('script', { role: 'client' });
  for (const call of [() => client.set('key', 1), () => client.clear()]) {
    const error = await fleet.until(call().catch((reason) => reason));
    expect(error.message).toContain('the fleet has no members');
  }
  await fleet.run(2 * LEASE_MS);
  expect(client.stats()).toMatchObject({ state: 'uncached', reason: 'the fleet has no members' });
  fleet.start('b');
  await fleet.run(LEASE_MS / 2);
  expect(await fleet.until(failureOf(client.set('key', 1)))).toBe('no error');
});
