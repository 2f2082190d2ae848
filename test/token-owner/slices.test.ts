import { TokenOwner } from 'covey-cache';
import { Workbench } from 'covey-cache/testing';
import { expect, test, vi } from 'vitest';
import { SLICE_ENTRIES } from '../../src/token-owner/limits.js';
import { Config } from '../../src/token-owner/machine/settings.js';
import { simulatedFleet } from './simulated-fleet.js';
import { keysOf } from './workbench-fleet.js';

const KEYS = Array.from({ length: 4 * SLICE_ENTRIES }, (_, n) => `k${n}`);

/** Members of one view after another, with a record of the most keys that any step has put into messages. */
function fleetOf(ids, { keys = KEYS, sliceEntries = SLICE_ENTRIES } = {}) {
  const settings = (id) => Object.assign(Config.of({ id }), { slices: { entries: sliceEntries, pauseMs: 1 } });
  const machines = Object.fromEntries([...'abcde'].map((id) => [id, new TokenOwner(settings(id))]));
  const fleet = { machines, mostKeysInAStep: 0 };
  for (const machine of Object.values(machines)) {
    const step = machine.step.bind(machine);
    machine.step = (now, input) => {
      const outputs = step(now, input);
      const keys = outputs.flatMap(({ message: m }) => [
        ...(m?.keys ?? []),
        ...(m?.masters ?? []),
        ...(m?.others ?? []),
      ]);
      fleet.mostKeysInAStep = Math.max(fleet.mostKeysInAStep, keys.length);
      return outputs;
    };
  }
  const bench = new Workbench(machines).start();
  let number = 0;
  fleet.bench = bench;
  fleet.view = (members, at = members) => {
    const view = { epoch: 'e', number: ++number, trusted: true, validUntil: Infinity };
    view.members = members.map((id) => ({ id, incarnation: '' }));
    for (const id of at) bench.step(id, { type: 'view', view: { ...view, joined: members.includes(id) } });
  };
  fleet.served = (id) => KEYS.filter((key) => machines[id].hit(bench.now, key) !== undefined).length;
  fleet.view(ids);
  bench.run(10);
  fleet.put = (id, key, value) => bench.until(bench.call(id, { type: 'put', key, item: { value, tags: ['t'] } }));
  for (const key of keys) fleet.put('a', key, 1);
  return fleet;
}

test.each([['t'], [undefined]])('a purge of %s serves nothing once it resolves, and reclaims in slices', (tag) => {
  const fleet = fleetOf(['a', 'b']);
  const { bench, machines } = fleet;
  bench.forget().until(bench.call('b', { type: 'purge', tag }));
  const reported = () => bench.transcript().filter((line) => line.includes('dropped')).length;
  const [atOnce, late] = [reported(), KEYS.at(-1)];
  expect([fleet.served('a'), machines.a.stats(bench.now).entries]).toEqual([0, 0]);
  bench.until(bench.call('a', { type: 'put', key: late, item: { value: 2, tags: ['t'] } }));
  bench.run(100);
  expect(reported()).toBeGreaterThan(atOnce);
  expect(fleet.mostKeysInAStep).toBeLessThanOrEqual(SLICE_ENTRIES);
  expect([fleet.served('a'), machines.a.hit(bench.now, late)]).toEqual([1, 2]);
});

test('in a new view, the copies that stay are served throughout, and those that move are claimed in slices', () => {
  const fleet = fleetOf(['a', 'b']);
  fleet.view(['a', 'b', 'c']);
  expect(fleet.served('a') / KEYS.length).toBeCloseTo(2 / 3, 1);
  fleet.bench.run(100);
  expect(fleet.served('a')).toBe(KEYS.length);
  expect(fleet.mostKeysInAStep).toBeLessThanOrEqual(SLICE_ENTRIES);
});

test('a copy whose key moved away and back before its review is not served', () => {
  const fleet = fleetOf(['a', 'b']);
  fleet.view(['a', 'b', 'c'], ['a', 'b']);
  fleet.view(['a', 'b']);
  // The copies that the first slice reached are on their way, and are claimed again.
  const unreviewed = KEYS.slice(2 * SLICE_ENTRIES);
  const moved = new Set(keysOf('c', ['a', 'b', 'c'], KEYS.length));
  const served = () => unreviewed.filter((key) => fleet.machines.a.hit(fleet.bench.now, key) !== undefined);
  const stayed = unreviewed.filter((key) => !moved.has(key));
  expect(served()).toEqual(stayed);
  fleet.bench.run(100, { except: ['c'] });
  expect(served()).toEqual(stayed);
});

test("a lost session ends its owner's copies at once, also under the next lease", () => {
  const fleet = fleetOf(['a', 'b']);
  fleet.bench.reset('a', 'b').settle();
  expect(fleet.machines.a.stats(fleet.bench.now).peers[0].state).toBe('ready');
  expect(fleet.served('a') / KEYS.length).toBeCloseTo(1 / 2, 1);
});

const FEW = { keys: KEYS.slice(0, 512), sliceEntries: 4 };
/** The last of `FEW.keys` with the given owner in each of the given views, and so the last that a review reaches. */
const lastKey = (...owners) =>
  FEW.keys.findLast((key) => owners.every(([id, ids]) => keysOf(id, ids, 512).includes(key)));

test.each([['t'], [undefined]])("an owner's own set during the review of a purge of %s can be revoked", (tag) => {
  const { machines, bench, put } = fleetOf(['a', 'b'], FEW);
  const key = lastKey(['a', ['a', 'b']]);
  bench.until(bench.call('b', { type: 'purge', tag }));
  put('a', key, 'old');
  put('b', key, 'new');
  expect(machines.a.hit(bench.now, key)).toBeUndefined();
});

test('so can a master that passes through an owner whose purged entry of that key awaits review', () => {
  const [before, joined] = [[...'abce'], [...'abcde']];
  const { machines, bench, view, put } = fleetOf(before, FEW);
  const key = lastKey(['a', before], ['d', joined]);
  bench.until(bench.call('b', { type: 'purge' }));
  view(joined);
  bench.settle();
  view(before, joined);
  // Both requests wait in the key's queue until `e` has settled.
  bench.settle({ except: ['e'] }).call('b', { type: 'put', key, item: { value: 'old' } });
  bench.settle({ except: ['e'] }).call('c', { type: 'read', key });
  bench.settle({ except: ['e'] }).run(100);
  expect(machines.c.hit(bench.now, key)).toBe('old');
  put('b', key, 'new');
  expect(machines.a.hit(bench.now, key)).toBeUndefined();
});

test('a watcher hears of a clear after more views than one review can follow', () => {
  const [two, three] = [[...'ab'], [...'abc']];
  const { bench, view } = fleetOf(two, FEW);
  bench.until(bench.call('b', { type: 'watch', key: lastKey(['b', two], ['b', three]) }));
  for (let count = 0; count < 10; count++) view(count % 2 ? two : three, three);
  bench.run(2000).forget();
  bench.until(bench.call('b', { type: 'purge' }));
  expect(bench.run(2000).outputs.map(({ output }) => output.type)).toContain('changed');
});

test('a process that is not yet a member accepts no claims under its id', () => {
  const machine = new TokenOwner({ id: 'a' });
  const members = [{ id: 'a', incarnation: 'the earlier process' }];
  const view = { epoch: 'e', number: 1, members, joined: false, trusted: true, validUntil: Infinity };
  const bench = new Workbench({ a: machine }).start().step('a', { type: 'view', view });
  bench.step('a', { type: 'peer-up', peer: 'b', incarnation: 1 });
  const announced = bench.inFlight.find(({ message }) => message.type === 'view').message.view;
  bench.step('a', { type: 'message', from: 'b', message: { type: 'claim', view: announced, masters: [], others: [] } });
  expect(bench.inFlight.at(-1).message).toMatchObject({ type: 'claimed', accepted: false });
});

test.each([[false], [true]])('a close lets timers run between its slices, also after a clear: %s', async (cleared) => {
  const fleet = await simulatedFleet(['a'], {}, { membership: true });
  // As on a real clock, work takes time.
  const { clock } = fleet.hosts.a.options;
  const now = clock.now.bind(clock);
  let readings = 0;
  clock.now = () => now() + ++readings * 1e-6;
  await fleet.until(fleet.a.setMany(KEYS.map((key) => [key, 1])));
  if (cleared) await fleet.until(fleet.a.clear().then(() => fleet.a.set('one', 1)));
  const slicesAt = [];
  const { step } = TokenOwner.prototype;
  using _spy = vi.spyOn(TokenOwner.prototype, 'step').mockImplementation(function (now, input) {
    if (input.type === 'hand-on') slicesAt.push(now);
    return step.call(this, now, input);
  });
  await fleet.until(fleet.a.close());
  expect(slicesAt[1] - slicesAt[0]).toBeGreaterThanOrEqual(1);
});
