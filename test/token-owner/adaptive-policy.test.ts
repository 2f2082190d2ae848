import { expect, test } from 'vitest';
import { scenario } from './workbench-fleet.js';

const NODES = ['owner', 'a', 'b', 'c'];
const LONG = 'x'.repeat(200);

function countingCodec() {
  const counts = { encoded: 0, decoded: 0 };
  const codec = {
    encode: (text) => ++counts.encoded && Buffer.from(text),
    decode: (bytes) => ++counts.decoded && Buffer.from(bytes).toString(),
  };
  return { counts, codec };
}

test('the owner keeps a master that passes through it, so the next read takes two messages', () => {
  const fleet = scenario(NODES).read('a', 'k').read('b', 'k').forget();
  expect(fleet.read('c', 'k').transcript()).toEqual(['c → owner  read k', 'owner → c  read-granted k']);
  const located = fleet.call('a', { type: 'locate', key: 'k' });
  expect(fleet.settle().outcome(located).value.holders).toEqual(['owner', 'a', 'b', 'c']);
});

test('an evicted master stays at its owner while that has room, even if another node has more', () => {
  const fleet = scenario(NODES, (id) => ({ maxEntries: { a: 1, owner: 3 }[id] ?? 9 }));
  fleet.read('owner', 'm').read('a', 'k', 7).wait(2000).forget().write('a', 'l', 8).settle();
  expect(fleet.transcript().slice(2)).toEqual(['a → owner  master-returned k']);
  expect(fleet.hit('owner', 'k')).toBe(7);
});

test('a value that is kept for others is neither decoded nor encoded, until its first read on that node', () => {
  const { counts, codec } = countingCodec();
  const plain = countingCodec().codec;
  const fleet = scenario(NODES, (id) => ({ codec: id === 'owner' ? codec : plain }));
  fleet.read('a', 'k', LONG).read('b', 'k').read('c', 'k');
  expect([fleet.hit('c', 'k'), counts]).toEqual([LONG, { encoded: 0, decoded: 0 }]);
  expect([fleet.hit('owner', 'k'), fleet.hit('owner', 'k'), counts.decoded]).toEqual([LONG, LONG, 1]);
});

test('kept bytes that this node cannot decode are no hit, and its read says why', () => {
  const { codec } = countingCodec();
  const broken = { ...codec, decode: () => JSON.parse('{') };
  const fleet = scenario(NODES, (id) => ({ codec: id === 'owner' ? broken : codec }));
  fleet.read('a', 'k', LONG).read('b', 'k');
  expect(fleet.hit('owner', 'k')).toBeUndefined();
  const read = fleet.call('owner', { type: 'read', key: 'k' });
  expect(fleet.settle().outcome(read).error.message).toMatch(/^CORRUPT: .* could not be decoded/);
});

test("a node's status rides on a message only when it has changed or grown old", () => {
  const fleet = scenario(['owner', 'a']).wait(100);
  const carriesStatus = (key) => {
    fleet.call('a', { type: 'read', key });
    return fleet.bench.inFlight.at(-1).message.status !== undefined;
  };
  expect([carriesStatus('k'), carriesStatus('l')]).toEqual([true, false]);
  fleet.wait(100);
  expect(carriesStatus('m')).toBe(true);
});

test('a key that was shared when it was removed comes back to its owner with its next load', () => {
  const fleet = scenario(NODES).read('a', 'k').read('b', 'k');
  fleet.call('c', { type: 'put', key: 'k' });
  fleet.settle().forget().read('a', 'k', 2).read('b', 'k');
  expect(fleet.transcript()).toEqual([
    'a → owner  read k',
    'owner → a  load-granted k',
    'a → owner  loaded-copy k',
    'b → owner  read k',
    'owner → b  read-granted k',
  ]);
  expect(fleet.hit('b', 'k')).toBe(2);
});

test('a loaded copy that crosses a revocation is not kept', () => {
  const fleet = scenario(NODES).read('a', 'k').read('b', 'k');
  fleet.call('c', { type: 'put', key: 'k' });
  fleet.settle().call('a', { type: 'read', key: 'k', job: 'job' });
  const { load } = fleet.settle().loads().at(-1).output;
  fleet.write('owner', 'k', 'new');
  fleet.bench.step('a', { type: 'loaded', load, item: { value: 'old' } });
  expect(fleet.settle().read('b', 'k').hit('b', 'k')).toBe('new');
});
