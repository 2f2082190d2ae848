import { TokenOwner } from 'covey-cache';
import { Simulation, Workbench } from 'covey-cache/testing';
import { expect, test } from 'vitest';

const cache = (id) => new TokenOwner({ id, peers: ['a', 'b'], leaseMs: 1000 });
const pair = (options) => new Workbench({ a: cache('a'), b: cache('b') }, options).start();

test('tasks wait until they are performed, and a test may answer one itself', () => {
  const bench = pair({ load: (key) => `${key} from the source` });
  const [first, second] = ['k', 'l'].map((key) => bench.call('a', { type: 'read', key, job: null }));
  expect(bench.settle().tasks.map(({ output }) => output.type)).toEqual(['load', 'load']);
  const [{ output }] = bench.tasks.splice(
    bench.tasks.findIndex((task) => task.output.key === 'k'),
    1,
  );
  bench.step('a', { type: 'load-failed', load: output.load, error: new Error('by hand') });
  expect(() => bench.until(first)).toThrow('by hand');
  expect(bench.until(second)).toBe('l from the source');
});

test('until gives up on a call that is still pending at its limit', () => {
  const bench = pair();
  const write = bench.call('a', { type: 'purge' });
  expect(() => bench.until(write, { except: ['b'], limitMs: 100 })).toThrow(/still pending after 100 ms/);
});

test('a misspelt node is refused in `except`, where it would cut nobody off', () => {
  const bench = pair();
  expect(() => bench.run(1, { except: ['c'] })).toThrow('no machine named "c"');
  expect(() => bench.until(bench.call('a', { type: 'purge' }), { except: ['c'] })).toThrow('no machine named "c"');
});

test('a restarted machine has lost its memory, and its peers are told', () => {
  const bench = pair();
  bench.until(bench.call('a', { type: 'put', key: 'k', item: { value: 1 } }));
  bench.restart('a', cache('a'));
  expect(bench.until(bench.call('b', { type: 'read', key: 'k' }))).toBeUndefined();
});

test.each([
  [true, 10],
  [undefined, 2],
  [false, 0],
])('with invariants %s, a large machine is checked after %i of ten steps', (invariants, expected) => {
  let checks = 0;
  const machine = { step: () => [], checkInvariants: () => ++checks && 1000 };
  const bench = new Workbench({ machine }, { invariants });
  const { transport } = new Simulation({ invariants }).start('a').options;
  for (let step = 0; step < 10; step++) transport.afterStep(machine, bench.step('machine', { type: 'tick' }).now);
  expect(checks).toBe(2 * expected);
});
