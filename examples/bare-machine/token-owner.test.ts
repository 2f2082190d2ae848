// Unit tests of the protocol alone: no transport, no timers, no promises.
// Run them with: node --import tsx examples/bare-machine/token-owner.test.ts
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { TokenOwner } from 'covey-cache';
import { Workbench } from 'covey-cache/testing';

const LEASE_MS = 1000;

/** Three machines. The key `k` hashes to `a`, which is therefore its owner, and `b` holds a copy. */
function fleetWithCopy() {
  const machine = (id: string): TokenOwner<string> => new TokenOwner({ id, peers: ['a', 'b', 'c'], leaseMs: LEASE_MS });
  const machines = { a: machine('a'), b: machine('b'), c: machine('c') };
  const bench = new Workbench(machines).start();
  bench.until(bench.call('b', { type: 'put', key: 'k', item: { value: 'old' } }));
  bench.settle().forget();
  return { bench, copyOn: (id: keyof typeof machines) => machines[id].hit(bench.now, 'k') };
}

test('a write takes away the other copy before it resolves', () => {
  const { bench, copyOn } = fleetWithCopy();
  bench.until(bench.call('c', { type: 'put', key: 'k', item: { value: 'new' } }));
  assert.deepEqual(bench.transcript(), [
    'c → a  write-request k',
    'a → b  revoke k',
    'b → a  released k',
    'a → c  write-granted k',
  ]);
  assert.deepEqual([copyOn('b'), copyOn('c')], [undefined, 'new']);
});

test('a holder that is cut off stops serving its copy before the write resolves', () => {
  const { bench, copyOn } = fleetWithCopy();
  const write = bench.call('c', { type: 'put', key: 'k', item: { value: 'new' } });
  bench.settle({ except: ['b'] });
  assert.deepEqual([write.state, copyOn('b')], ['pending', 'old']);
  bench.until(write, { except: ['b'], limitMs: 2 * LEASE_MS });
  assert.equal(copyOn('b'), undefined);
});

test('two nodes that miss the same key load it once', () => {
  const { bench } = fleetWithCopy();
  let loads = 0;
  const job = (): string => `load ${++loads}`;
  const reads = [bench.call('b', { type: 'read', key: 'l', job }), bench.call('c', { type: 'read', key: 'l', job })];
  const values: (string | undefined)[] = reads.map((read) => bench.until(read));
  assert.deepEqual(values, ['load 1', 'load 1']);
});
