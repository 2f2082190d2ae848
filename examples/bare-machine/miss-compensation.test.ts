// Unit tests of the protocol alone: no transport, no timers, no promises.
// Run them with: node --import tsx examples/bare-machine/miss-compensation.test.ts
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { test } from 'node:test';
import { decodeOfflineStore, MissCompensation, type OfflineWrite, SessionServer } from 'covey-cache';
import { Workbench } from 'covey-cache/testing';

const member = (id: string): MissCompensation => new MissCompensation({ id, origin: 'memory', sessionServer: 's' });
const text = (data: Uint8Array | undefined): string | undefined => data && new TextDecoder().decode(data);

function written(content: string): OfflineWrite {
  const data = new TextEncoder().encode(content);
  return { data, sha256: createHash('sha256').update(data).digest('hex') };
}

/** A session server and two caches that have met. `b` has hoarded the plan, and then the origin has gone away. */
function outage() {
  const machines = { s: new SessionServer(), a: member('a'), b: member('b') };
  const bench = new Workbench(machines, { files: { '/plan': 'meet at noon' } }).start().run();
  assert.equal(machines.s.members, 2);
  bench.until(bench.call('b', { type: 'hoard', path: '/plan', priority: 100 }));
  bench.origin.reachable = false;
  return bench.forget();
}

test('a member makes up for a miss while the origin is unreachable', () => {
  const bench = outage();
  assert.equal(text(bench.until(bench.call('a', { type: 'read', path: '/plan' }))), 'meet at noon');
  assert.deepEqual(bench.transcript(), [
    'a → b  ask /plan',
    'b → a  offer /plan',
    'a → b  fetch /plan',
    'b → a  content',
  ]);
  assert.equal(bench.until(bench.call('a', { type: 'inspect', path: '/plan' }))?.state, 'unchecked');
});

test('an offline write survives a crash, and conflicts with an edit at the origin', () => {
  const bench = outage();
  bench.until(bench.call('b', { type: 'change', path: '/plan', written: written('meet at one') }));
  bench.restart('b', member('b'));
  bench.origin.put('/plan', 'meet at two');
  bench.origin.reachable = true;
  const [conflict] = bench.until(bench.call('b', { type: 'reintegrate' }));
  assert.deepEqual([text(conflict?.mine), text(conflict?.theirs?.data)], ['meet at one', 'meet at two']);

  bench.until(bench.call('b', { type: 'settle', path: '/plan', keep: 'mine' }));
  assert.equal(text(bench.origin.peek('/plan')?.data), 'meet at one');
});

test('without a workbench, a call waits until the load task is answered', () => {
  const cache = new MissCompensation({ id: 'a', origin: 'files' });
  const [load] = cache.step(0, { type: 'start' });
  assert.ok(load?.type === 'task' && load.task.kind === 'load');
  assert.deepEqual(cache.step(0, { type: 'conflicts', call: 1 }), []);

  const outcome = { value: decodeOfflineStore([]) };
  assert.deepEqual(cache.step(0, { type: 'task-done', id: load.id, kind: 'load', outcome, wallTime: 0 }), [
    { type: 'resolve', call: 1, command: 'conflicts', value: [] },
  ]);

  // @ts-expect-error A `stat` task cannot be answered with the contents of a store.
  cache.step(0, { type: 'task-done', id: load.id, kind: 'stat', outcome, wallTime: 0 });
});
