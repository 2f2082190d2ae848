import { createCache, TokenOwner } from 'covey-cache';
import { expect, test } from 'vitest';
import { keysOf } from './workbench-fleet.js';

const PEERS = ['a', 'b'];
const [KEY] = keysOf('b', PEERS);
const loadsOf = (outputs) => outputs.filter(({ type }) => type === 'load');

test.each([300, 600, 1500])('a process that is busy for %i ms after its start does not blame its peers', (busyMs) => {
  const machine = new TokenOwner({ id: 'a', peers: PEERS });
  machine.step(0, { type: 'start', wallTime: 1.8e12 });
  expect(loadsOf(machine.step(busyMs, { type: 'read', call: 1, key: KEY, job: 'job' }))).toEqual([]);
});

test('a reader waits for an owner that has only just connected, however long that took', () => {
  const machine = new TokenOwner({ id: 'a', peers: PEERS });
  machine.step(0, { type: 'start', wallTime: 1.8e12 });
  for (let now = 0; now <= 300; now += 10) machine.step(now, { type: 'tick' });
  machine.step(300, { type: 'peer-up', peer: 'b', incarnation: 1 });
  expect(loadsOf(machine.step(301, { type: 'read', call: 1, key: KEY, job: 'job' }))).toEqual([]);
});

test('a peer that was already silent stays so through later pauses of this process', () => {
  const machine = new TokenOwner({ id: 'a', peers: PEERS });
  machine.step(0, { type: 'start', wallTime: 1.8e12 });
  for (let now = 0; now <= 2000; now += 10) machine.step(now, { type: 'tick' });
  machine.step(2000, { type: 'put', call: 1, key: KEY });
  machine.step(4000, { type: 'tick' });
  expect(machine.stats(4000).peers).toMatchObject([{ id: 'b', state: 'silent' }]);
});

test('a loop of uncached reads lets the event loop turn, so that the node can hear its peers again', async () => {
  let now = 0;
  const timers = new Set();
  const clock = {
    now: () => now,
    wallTime: () => 1.8e12 + now,
    setTimer(delayMs, callback) {
      const timer = { at: now + delayMs, callback };
      timers.add(timer);
      return () => timers.delete(timer);
    },
  };
  const transport = { id: 'a', send() {}, listen: () => () => {} };
  const cache = createCache({ transport, clock, peers: PEERS }).on('state', () => {});
  const keys = keysOf('b', PEERS, 500);
  let [done, loadsInTurn, mostInTurn] = [false, 0, 0];
  const load = () => {
    now++;
    mostInTurn = Math.max(mostInTurn, ++loadsInTurn);
    return 'loaded';
  };
  const reading = (async () => {
    for (const key of keys) await cache.getOrSet(key, load);
  })().finally(() => {
    done = true;
  });
  while (!done) {
    await new Promise(setImmediate);
    [now, loadsInTurn] = [now + 5, 0];
    for (const timer of [...timers]) if (timer.at <= now && timers.delete(timer)) timer.callback();
  }
  await reading;
  expect(cache.stats().uncachedReads).toBe(500);
  expect(mostInTurn).toBeLessThan(20);
});
