import { expect, test } from 'vitest';
import { deferred, failureOf, LEASE_MS, simulatedFleet } from './simulated-fleet.js';
import { keysOf } from './workbench-fleet.js';

const THREE = ['a', 'b', 'c'];
const fleetOf = (ids, options) => simulatedFleet(ids, options, { membership: true });
/** Keys that belong to `c` once it has joined `a` and `b`. */
const MOVING = keysOf('c', THREE, 12);

test.each([0, 2, 5, 10, 50, 3 * LEASE_MS])(
  'an update that takes %d ms while its key moves keeps its value',
  async (ms) => {
    const fleet = await fleetOf(['a', 'b'], { timeoutMs: 5 * LEASE_MS });
    await fleet.until(fleet.a.setMany(MOVING.map((key) => [key, 1])));
    const increment = (key, n) => fleet.a.update(key, (value) => fleet.sleep(ms + n).then(() => value + 1));
    const updates = Promise.all(MOVING.map(increment));
    fleet.start('c');
    await fleet.until(updates);
    await fleet.run(100);
    expect(await fleet.until(fleet.b.getMany(MOVING))).toEqual(MOVING.map(() => 2));
  },
);

test('a key in use delays only itself in a change of view, and its watcher hears of the commit', async () => {
  const fleet = await fleetOf(['a', 'b']);
  const [busy, other] = MOVING;
  const { promise, resolve } = deferred();
  const update = fleet.a.update(busy, () => promise);
  await fleet.run(20);
  fleet.start('c');
  await fleet.run(30);
  expect(await fleet.time(fleet.b.set(other, 1))).toBeLessThan(20);
  let watching = false;
  const watch = fleet.b.watch(busy, () => {}).then(() => (watching = true));
  const next = fleet.b.update(busy, (value) => value + 1);
  await fleet.run(LEASE_MS / 2);
  expect(watching).toBe(false);
  resolve(1);
  expect((await fleet.until(Promise.all([update, next, watch]))).slice(0, 2)).toEqual([1, 2]);
});

test('a lock outlasts a rolling restart of the other members, and still excludes', async () => {
  const fleet = await fleetOf(THREE);
  const { promise, resolve } = deferred();
  const names = Array.from({ length: 12 }, (_, n) => `lock ${n}`);
  const locks = names.map((name) => failureOf(fleet.a.lock(name, () => promise)));
  for (const id of ['b', 'c']) {
    await fleet.run(100);
    await fleet.until(fleet[id].close());
    fleet.start(`${id}2`);
  }
  let entered = 0;
  const rivals = names.map((name) => fleet.b2.lock(name, () => entered++));
  await fleet.run(2 * LEASE_MS);
  expect(entered).toBe(0);
  resolve();
  expect(new Set(await fleet.until(Promise.all(locks)))).toEqual(new Set(['no error']));
  await fleet.until(Promise.all(rivals));
});

test('copies are carried over when a holder sees two joins at once', async () => {
  const fleet = await fleetOf(['a']);
  const keys = Array.from({ length: 40 }, (_, n) => `key ${n}`);
  await fleet.until(fleet.a.setMany(keys.map((key) => [key, 1])));
  fleet.simulation.pause('a', 50);
  for (const id of ['b', 'c']) fleet.start(id);
  await fleet.run(LEASE_MS / 2);
  expect(await fleet.until(fleet.c.getMany(keys))).toEqual(keys.map(() => 1));
});

test('a member that has yet to see a view still serves the keys that stay with it, and is served', async () => {
  const fleet = await fleetOf(['a', 'b']);
  fleet.simulation.cut('b', 'engine');
  fleet.start('c');
  await fleet.run(50);
  expect(await fleet.time(fleet.a.set(keysOf('b', THREE)[0], 1))).toBeLessThan(20);
  expect(await fleet.time(fleet.b.set(keysOf('a', THREE)[0], 1))).toBeLessThan(20);
});

test('the wait for a key that has moved is not prolonged by later changes that leave it where it is', async () => {
  const fleet = await fleetOf(['a', 'b']);
  const later = ['d', 'e', 'f'];
  const [key] = keysOf('c', [...THREE, ...later]);
  // This member never settles at the newcomers, and is never removed.
  for (const id of ['c', ...later]) fleet.simulation.cut('b', id);
  fleet.start('c');
  await fleet.run(50);
  for (const [n, id] of later.entries()) fleet.simulation.schedule((n + 1) * 0.6 * LEASE_MS, () => fleet.start(id));
  expect(await fleet.time(fleet.a.set(key, 1))).toBeLessThan(1.1 * LEASE_MS);
});

test("an expelled member's keys are free at once, even while another member is silent", async () => {
  const fleet = await fleetOf(['a', 'b', 'c', 'd']);
  const key = keysOf('c', ['a', 'b', 'c', 'd'], 20).find((each) => keysOf('a', ['a', 'b', 'd'], 200).includes(each));
  fleet.simulation.crash('c');
  fleet.simulation.schedule(0.9 * LEASE_MS, () => fleet.simulation.crash('d'));
  expect(await fleet.time(fleet.b.set(key, 1))).toBeLessThan(1.6 * LEASE_MS);
});

test('an expelled owner that comes back does not revive the copies of a holder that missed its removal', async () => {
  const fleet = await fleetOf(THREE);
  const key = MOVING.find((each) => keysOf('a', ['a', 'b'], 200).includes(each));
  await fleet.until(fleet.b.set(key, 'old'));
  const heal = fleet.simulation.cut('c', 'engine');
  // b's view still has time to run when it loses the engine, just before c is expelled.
  while (!fleet.engine.record.includes('"mark"')) await fleet.run(1);
  await fleet.run(0.9 * LEASE_MS);
  fleet.simulation.cut('b', 'engine');
  await fleet.until(fleet.a.set(key, 'new'));
  heal();
  for (let step = 0; step < 100; step++) {
    await fleet.run(LEASE_MS / 100);
    expect(fleet.b.getCached(key)).not.toBe('old');
  }
});
