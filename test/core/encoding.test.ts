import { runInNewContext } from 'node:vm';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { data } from '../../src/core/encoding/data.js';
import { decode, encode, list, optional, record, text, uint } from '../../src/core/encoding/fields.js';
import { Slab } from '../../src/core/encoding/slab.js';

const copy = (value) => decode(data, encode(data, value));
const runs = { seed: 1, numRuns: 500 };

test('a slab keeps each value whole while later ones, large and small, are encoded', () => {
  const slab = new Slab();
  const values = [10, 5000, 5000, 20_000, 600_000, 10].map((size) => ({ text: 'x'.repeat(size), size }));
  const encoded = values.map((value) => slab.encode(data, value, 1e6));
  expect(() => slab.encode(data, values[1], 100)).toThrow(/TOO_LARGE/);
  expect(encoded.map((bytes) => decode(data, bytes))).toEqual(values);
});

test('an object with more properties than one byte can count comes back whole', () => {
  const wide = Object.fromEntries(Array.from({ length: 300 }, (_, n) => [`field${n}`, n]));
  expect(decode(data, encode(data, [wide, 1]))).toEqual([wide, 1]);
});

test('short strings whose hashes collide stay apart, however often they come', () => {
  const rows = Array.from({ length: 3 }, () => [{ Aa: 'Aa' }, { Aa: 'Aa' }, { BB: 'BB' }, { BB: 'é' }]).flat();
  expect(decode(data, encode(data, rows))).toEqual(rows);
});

test('any plain data comes back as it was', () => {
  const anything = fc.anything({
    withBigInt: true,
    withDate: true,
    withMap: true,
    withSet: true,
    withNullPrototype: true,
    stringUnit: 'binary',
  });
  fc.assert(
    fc.property(anything, (value) => void expect(copy(value)).toEqual(value)),
    runs,
  );
});

test('a __proto__ key stays a key', () => {
  const result = copy(JSON.parse('{"__proto__": {"admin": true}}'));
  expect([Object.keys(result), result.admin, {}.admin]).toEqual([['__proto__'], undefined, undefined]);
});

test('data from another realm is plain too, and a class that borrows a built-in name is not', () => {
  expect(copy(runInNewContext('({ list: [new Map([[1, new Date(0)]])] })'))).toEqual({
    list: [new Map([[1, new Date(0)]])],
  });
  expect(() => copy(runInNewContext('new (class Set {})()'))).toThrow('an instance of class Set');
});

test('deep nesting and false lengths are refused without recursion or allocation', () => {
  const nested = Uint8Array.from({ length: 200_000 }, (_, i) => (i % 2 ? 1 : 11));
  expect(() => decode(data, nested)).toThrow('nested too deeply');
  for (const tag of [6, 9, 11, 12, 14])
    expect(() => decode(data, Uint8Array.of(tag, 255, 255, 255, 255, 15))).toThrow('ends early');
});

test('a record ignores fields that a later release added, and does without those that an earlier one lacked', () => {
  const [earlier, later] = [list(record({ id: uint })), list(record({ id: uint, note: optional(text) }))];
  expect(decode(earlier, encode(later, [{ id: 1, note: 'x'.repeat(300) }, { id: 2 }]))).toEqual([{ id: 1 }, { id: 2 }]);
  expect(decode(later, encode(earlier, [{ id: 1 }, { id: 2 ** 53 - 1 }]))).toEqual([{ id: 1 }, { id: 2 ** 53 - 1 }]);
});
