import { describe, expect, test } from 'vitest';
import { failureOf, LEASE_MS, never, simulatedFleet } from './simulated-fleet.js';
import { scenario } from './workbench-fleet.js';

const FOUR = ['owner', 'a', 'b', 'silent'];
const SOON_MS = LEASE_MS / 10;

/** `silent` has a copy of the key, is cut off from its owner, and holds up an invalidation by `a`. */
async function heldUp(options = {}, beforeInvalidation = () => {}) {
  const fleet = await simulatedFleet(FOUR, options, { invariants: true });
  const key = fleet.keyOf('owner');
  await fleet.until(fleet.silent.getOrSet(key, () => 'old'));
  const heal = fleet.simulation.cut('owner', 'silent');
  await beforeInvalidation(fleet, key);
  const invalidation = fleet.a.invalidate(key);
  await fleet.run(5);
  return Object.assign(fleet, { key, heal, invalidation });
}

describe('an invalidation that waits for a silent holder', () => {
  test('does not send every read of its key to the source', async () => {
    const fleet = await heldUp();
    let loads = 0;
    for (let read = 0; read < 20; read++) {
      expect(await fleet.until(fleet[read % 2 ? 'b' : 'owner'].getOrSet(fleet.key, () => ++loads))).toBe(1);
    }
    expect(fleet.b.stats().uncachedReads).toBe(0);
  });

  test('still ends only when that holder has stopped serving, and spares the new copies', async () => {
    const fleet = await heldUp();
    await fleet.until(fleet.b.getOrSet(fleet.key, () => 'new'));
    expect(fleet.silent.getCached(fleet.key)).toBe('old');
    expect(await fleet.time(fleet.invalidation)).toBeLessThan(LEASE_MS);
    expect([fleet.silent.getCached(fleet.key), fleet.b.getCached(fleet.key)]).toEqual([undefined, 'new']);
  });

  test('ends as soon as the holder answers, which then counts as a holder no more', async () => {
    const fleet = await heldUp();
    await fleet.until(fleet.b.getOrSet(fleet.key, () => 'new'));
    fleet.heal();
    expect(await fleet.time(fleet.invalidation)).toBeLessThan(LEASE_MS / 4);
    expect((await fleet.until(fleet.a.locate(fleet.key))).holders).not.toContain('silent');
  });

  test.each(['set', 'invalidate'])('makes a later %s wait for that holder too', async (write) => {
    const fleet = await heldUp();
    await fleet.until(fleet.b.getOrSet(fleet.key, () => 'new'));
    await fleet.until(write === 'set' ? fleet.owner.set(fleet.key, 'newer') : fleet.owner.invalidate(fleet.key));
    expect([fleet.silent.getCached(fleet.key), fleet.b.getCached(fleet.key)]).toEqual([undefined, undefined]);
    await fleet.until(fleet.invalidation);
  });

  test('does not wait for a node that loads the key meanwhile and then dies', async () => {
    const fleet = await heldUp();
    await fleet.run(LEASE_MS / 2);
    await fleet.until(fleet.b.getOrSet(fleet.key, () => 'new'));
    fleet.simulation.crash('b');
    void fleet.owner.invalidate(fleet.key);
    expect(await fleet.time(fleet.invalidation)).toBeLessThan(LEASE_MS / 2);
  });

  test('tells the watchers when it ends', async () => {
    let notices = 0;
    const fleet = await heldUp({}, (fleet, key) => fleet.until(fleet.b.watch(key, () => notices++)));
    await fleet.until(fleet.b.getOrSet(fleet.key, () => 'new'));
    expect(notices).toBe(0);
    fleet.heal();
    await fleet.until(fleet.invalidation);
    await fleet.run(SOON_MS);
    expect(notices).toBe(1);
  });

  test('tells them then even if the queue is waiting for a load', async () => {
    let notices = 0;
    const fleet = await heldUp({}, (fleet, key) => fleet.until(fleet.a.watch(key, () => notices++)));
    for (const id of ['b', 'owner']) {
      void failureOf(fleet[id].getOrSet(fleet.key, never));
      await fleet.run(SOON_MS);
    }
    await fleet.until(fleet.invalidation);
    await fleet.run(SOON_MS);
    expect(notices).toBeGreaterThan(0);
  });

  test('ends when a writer answers late during a purge, while a reader and a watcher wait', async () => {
    const fleet = await simulatedFleet(FOUR);
    const key = fleet.keyOf('owner');
    await fleet.until(fleet.silent.set(key, 'old'));
    fleet.simulation.pause('silent', 80);
    const invalidation = fleet.a.invalidate(key);
    await fleet.run(5);
    const others = [fleet.b.watch(key, () => {}), fleet.b.get(key), fleet.owner.deleteByTag('unrelated')];
    expect(await fleet.time(Promise.all([invalidation, ...others]))).toBeLessThan(SOON_MS);
  });

  test('does not overlook a write token that the holder has asked for meanwhile', async () => {
    let written;
    const fleet = await heldUp({}, (fleet, key) => {
      written = fleet.silent.set(key, 'written');
    });
    await fleet.until(fleet.b.get(fleet.key));
    fleet.heal();
    await fleet.until(Promise.all([written, fleet.invalidation]));
    await fleet.until(fleet.b.set(fleet.key, 'last'));
    expect(fleet.silent.getCached(fleet.key)).toBeUndefined();
  });
});

test('an owner fetches a value from a holder that answers, rather than from a silent master', async () => {
  const fleet = await simulatedFleet(FOUR, { policy: 'local-lru', maxEntries: 1 });
  const key = fleet.keyOf('owner');
  for (const id of ['silent', 'a']) await fleet.until(fleet[id].getOrSet(key, () => 'cached'));
  await fleet.until(fleet.owner.set(fleet.keyOf('owner', 1), "evicts the owner's copy"));
  fleet.simulation.crash('silent');
  await fleet.run(LEASE_MS / 2);
  expect(await fleet.until(fleet.b.getOrSet(key, () => 'loaded'))).toBe('cached');
});

test('an overdue removal starts again if its holder answers that it is busy', () => {
  const fleet = scenario(['owner', 'a', 'b', 'silent']).read('silent', 'k');
  const removal = fleet.call('a', { type: 'put', key: 'k', item: undefined });
  fleet.call('b', { type: 'read', key: 'k' });
  fleet.settle({ except: ['silent'] }).wait(200, { except: ['silent'] });
  const { message } = fleet.bench.inFlight.find(({ message }) => message.type === 'revoke');
  const busy = { type: 'busy', ask: message.ask, key: message.key };
  fleet.bench.step('owner', { type: 'message', from: 'silent', message: busy });
  expect(fleet.bench.inFlight.filter(({ message }) => message.type === 'revoke')).toHaveLength(2);
  expect(fleet.settle().outcome(removal).type).toBe('resolve');
});
