import { createCache, TokenOwner } from 'covey-cache';
import { Workbench } from 'covey-cache/testing';
import { expect, test } from 'vitest';
import { scenario } from './workbench-fleet.js';

test('only an id is needed, and a misspelt or wrong setting is refused by name', () => {
  expect(new TokenOwner({ id: 'a' }).kind).toBe('cache');
  expect(() => new TokenOwner({ id: 'a', maxEntires: 1 })).toThrow(/TokenOwner has no option "maxEntires"/);
  expect(() => new TokenOwner({ id: 'a', leaseMs: 0 })).toThrow(/leaseMs must be/);
});

test('an unknown input or message throws, and the machine goes on', () => {
  const fleet = scenario(['owner', 'a']).read('a', 'k', 7);
  expect(() => fleet.bench.step('a', { type: 'reed' })).toThrow('"reed" is not a known input of TokenOwner');
  const message = { type: 'revokee' };
  expect(() => fleet.bench.step('a', { type: 'message', from: 'owner', message })).toThrow(/"revokee" is not a known/);
  expect(fleet.wait(1).hit('a', 'k')).toBe(7);
});

test('a result names the command that it answers', () => {
  const fleet = scenario(['owner', 'a']).write('a', 'k', 1).settle().read('owner', 'k');
  const results = fleet.bench.outputs.map(({ output }) => [output.command, output.value]);
  expect(results).toEqual([
    ['put', undefined],
    ['read', 1],
  ]);
});

test('stats, at whatever time, change nothing that follows', () => {
  const story = (peek) => {
    const machines = {
      a: new TokenOwner({ id: 'a', peers: ['a', 'b'] }),
      b: new TokenOwner({ id: 'b', peers: ['b'] }),
    };
    const bench = new Workbench(machines).start().run(10);
    peek(machines.a);
    bench.until(bench.call('a', { type: 'read', key: 'k', job: () => 1 }));
    return [bench.now, machines.a.stats(bench.now)];
  };
  expect(story((machine) => machine.stats(1e9))).toEqual(story(() => {}));
});

test('the invariants notice a copy whose token its owner does not know of', () => {
  const fleet = scenario(['owner', 'a']).read('owner', 'k');
  const message = { type: 'dropped', keys: [fleet.keyOf('k')], cause: 'other' };
  expect(() => fleet.bench.step('owner', { type: 'message', from: 'owner', message })).toThrow(
    /TokenOwner broke an invariant for "k\d+": an owner lists its own copy/,
  );
});

const work = () => 1;
test.each([
  ['get', ['k']],
  ['getOrSet', ['k', work]],
  ['getMany', [['k']]],
  ['has', ['k']],
  ['set', ['k', 1]],
  ['setMany', [[['k', 1]]]],
  ['delete', ['k']],
  ['deleteMany', [['k']]],
  ['invalidate', ['k']],
  ['deleteByTag', ['t']],
  ['clear', []],
  ['update', ['k', work]],
  ['lock', ['l', work]],
  ['watch', ['k', work]],
  ['wrap', [work]],
  ['locate', ['k']],
  ['namespace', ['n']],
])('%s refuses a misspelt option by name, even when the key is cached', async (method, args) => {
  const cache = createCache();
  await cache.set('k', 1);
  await expect((async () => cache[method](...args, { sigal: 1 }))()).rejects.toThrow('has no option "sigal"');
});

test('a removal takes two messages, and leaves no token to give back', () => {
  const fleet = scenario(['owner', 'a']).read('a', 'k').forget();
  const removal = fleet.call('a', { type: 'put', key: 'k' });
  expect(fleet.hit('a', 'k')).toBeUndefined();
  expect(fleet.settle().transcript()).toEqual(['a → owner  write-request k', 'owner → a  write-granted k']);
  expect(fleet.outcome(removal).type).toBe('resolve');
  const located = fleet.call('a', { type: 'locate', key: 'k' });
  expect(fleet.settle().outcome(located).value.holders).toEqual([]);
});

test('a removal that begins while another is on its way asks the owner again', () => {
  const fleet = scenario(['owner', 'a']).forget();
  for (const _ of [1, 2]) fleet.call('a', { type: 'put', key: 'k' });
  expect(
    fleet
      .settle()
      .transcript()
      .filter((line) => line.includes('write-request')),
  ).toHaveLength(2);
});
