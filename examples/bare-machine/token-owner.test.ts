// Unit tests of the protocol alone: no transport, no timers, no promises.
// Run them with: node --import tsx examples/bare-machine/token-owner.test.ts
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { TokenOwner, type TokenOwnerInput, type TokenOwnerOutput } from 'covey-cache';
import { Workbench } from 'covey-cache/testing';

const LEASE_MS = 1000;

/** Three machines. The key `k` hashes to `a`, which is therefore its owner, and `b` holds a copy. */
function fleetWithCopy() {
  const peers = ['a', 'b', 'c'];
  const machine = (id: string): TokenOwner<string> => new TokenOwner({ id, peers, leaseMs: LEASE_MS });
  const machines = { a: machine('a'), b: machine('b'), c: machine('c') };
  const bench = new Workbench<TokenOwnerInput<string>, TokenOwnerOutput>(machines);
  for (const id of peers) bench.step(id, { type: 'start', wallTime: 0 });
  bench.settle();
  bench.step('b', { type: 'put', call: 1, key: 'k', item: { value: 'old' } });
  bench.settle().forget();
  return {
    bench,
    copyOn: (id: keyof typeof machines) => machines[id].hit(bench.now, 'k'),
    resolved: () => bench.outputs.some(({ output }) => output.type === 'resolve'),
  };
}

test('a write takes away the other copy before it resolves', () => {
  const { bench, copyOn, resolved } = fleetWithCopy();
  bench.step('c', { type: 'put', call: 2, key: 'k', item: { value: 'new' } }).settle();
  assert.deepEqual(bench.transcript(), [
    'c → a  write-request k',
    'a → b  revoke k',
    'b → a  released k',
    'a → c  write-granted k',
  ]);
  assert.deepEqual([resolved(), copyOn('b'), copyOn('c')], [true, undefined, 'new']);
});

test('a holder that is cut off stops serving its copy before the write resolves', () => {
  const { bench, copyOn, resolved } = fleetWithCopy();
  bench.step('c', { type: 'put', call: 2, key: 'k', item: { value: 'new' } }).settle({ except: ['b'] });
  assert.deepEqual([resolved(), copyOn('b')], [false, 'old']);
  while (!resolved() && bench.now < 2 * LEASE_MS) bench.advance(10).settle({ except: ['b'] });
  assert.deepEqual([resolved(), copyOn('b')], [true, undefined]);
});
