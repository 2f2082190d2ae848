import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { cacheModel } from '../../src/testing/cache-model.js';
import { checkLinearizable } from '../../src/testing/linearizable.js';

const get = (start, end, output) => ({ start, end, input: { op: 'get' }, output });
const set = (start, end, value) => ({ start, end, input: { op: 'set', value } });
const remove = (start, end) => ({ start, end, input: { op: 'delete' } });
const update = (start, end, from, to) => ({ start, end, input: { op: 'update', from, to } });
const never = undefined;

describe("the cache's promise", () => {
  test.each([
    ['nothing happens', []],
    ['a read finds the latest value', [set(0, 1, { a: 1, b: 2 }), get(2, 3, { b: 2, a: 1 })]],
    ['a read finds nothing, and a later one the value', [set(0, 1, 1), get(2, 3, undefined), get(4, 5, 1)]],
    ['a read that touches a write finds the old value', [set(0, 1, 1), set(2, 3, 2), get(3, 4, 1)]],
    ['a failed write takes effect much later', [set(0, never, 1), set(1, 2, 2), get(3, 4, 2), get(5, 6, 1)]],
    ['a failed write never takes effect', [set(0, 1, 1), set(2, never, 2), get(8, 9, 1)]],
    ['updates build on each other', [set(0, 1, 1), update(2, 5, 2, 3), update(3, 4, 1, 2), get(6, 7, 3)]],
  ])('holds when %s', (_, history) => {
    expect(checkLinearizable(cacheModel, history)).toEqual({ linearizable: true });
  });

  test.each([
    ['a replaced value is read', [set(0, 1, 1), set(2, 3, 2), get(4, 5, 1)]],
    ['a deleted value is read', [set(0, 1, 1), remove(2, 3), get(4, 5, 1)]],
    ['reads go backwards during a write', [set(0, 1, 1), set(2, 9, 2), get(3, 4, 2), get(5, 6, 1)]],
    ['a value is read before its failed write began', [get(0, 1, 1), set(2, never, 1)]],
    ['a failed write takes effect twice', [set(0, never, 1), get(1, 2, 1), set(3, 4, 2), get(5, 6, 1)]],
    ['an update is lost', [set(0, 1, 1), update(2, 5, 1, 2), update(3, 4, 1, 2)]],
  ])('is broken when %s', (_, history) => {
    expect(checkLinearizable(cacheModel, history).linearizable).toBe(false);
  });
});

test('a failure names the operation that cannot be placed, and what led up to it', () => {
  const history = [set(0, 1, 'old'), set(2, 3, 'new'), get(4, 5, 'old'), get(4, 9, 'other'), get(10, 11, 'new')];
  expect(checkLinearizable(cacheModel, history).explanation.split('\n')).toEqual([
    'No order of the operations accounts for [4, 5] {op: "get"} → "old".',
    'The order that gets furthest:',
    '  at first undefined',
    '  [0, 1] {op: "set", value: "old"} → undefined, leaving "old"',
    '  [2, 3] {op: "set", value: "new"} → undefined, leaving "new"',
    'Under way at the same time, and of no help:',
    '  [4, 9] {op: "get"} → "other"',
  ]);
});

test('it agrees with trying every order, on a model with a choice of outcomes', () => {
  const model = {
    initial: 0,
    step(n, { input, output, end }) {
      if (input === 'read') return end === undefined || output === n ? [n] : [];
      return { add: [(n + 1) % 3], reset: [0], 'maybe-double': [n, (n * 2) % 3] }[input];
    },
  };
  const anyOrder = (state, rest) =>
    rest.every(({ end }) => end === undefined) ||
    rest.some(
      (first, i) =>
        !rest.some(({ end }) => end < first.start) &&
        model.step(state, first).some((next) => anyOrder(next, rest.toSpliced(i, 1))),
    );
  const operation = fc
    .tuple(fc.nat(9), fc.option(fc.nat(3)), fc.constantFrom('read', 'read', 'add', 'reset', 'maybe-double'), fc.nat(2))
    .map(([start, span, input, output]) => ({ start, end: span === null ? never : start + span, input, output }));
  const verdicts = new Set();
  fc.assert(
    fc.property(fc.array(operation, { maxLength: 8, size: 'max' }), (history) => {
      const { linearizable } = checkLinearizable(model, history);
      verdicts.add(linearizable);
      return linearizable === anyOrder(0, history);
    }),
    { seed: 1, numRuns: 3000 },
  );
  expect(verdicts.size).toBe(2);
});

test('a long history does not overflow the stack', () => {
  const history = Array.from({ length: 30_000 }, (_, i) => (i % 2 ? get(i, i + 2, i - 1) : set(i, i + 1, i)));
  expect(checkLinearizable(cacheModel, history).linearizable).toBe(true);
});

test('many failed writes do not make the search exponential', () => {
  const failed = Array.from({ length: 60 }, (_, i) => set(i, never, i));
  const history = [...failed, set(70, 71, 'a'), set(72, 73, 'b'), get(74, 75, 'a')];
  expect(checkLinearizable(cacheModel, history, { maxSteps: 20_000 }).linearizable).toBe(false);
});

test('at its limit it gives an error, not a verdict', () => {
  const history = [...Array.from({ length: 30 }, (_, i) => set(0, 1, i)), get(2, 3, 'never written')];
  expect(() => checkLinearizable(cacheModel, history, { maxSteps: 1000 })).toThrow(/TOO_LARGE.*1000 steps/);
});

test('bad input is named', () => {
  expect(() => checkLinearizable(cacheModel, [get(5, 4)])).toThrow(/operations\[0\]\.end/);
  expect(() => checkLinearizable(cacheModel, [get(0, 1), {}])).toThrow(/operations\[1\]\.start/);
  expect(() => checkLinearizable({ initial: 0, step: () => true }, [get(0, 1)])).toThrow(/array of states/);
  expect(() => checkLinearizable(cacheModel, [{ start: 0, end: 1, input: { op: 'put' } }])).toThrow(/"put"/);
  const cycle = [];
  cycle.push(cycle);
  expect(() => checkLinearizable({ initial: cycle, step: () => [] }, [])).toThrow(/cycles/);
});
