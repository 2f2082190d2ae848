import { expect, test } from 'vitest';
import { structureOf } from '../../src/testing/structure.js';

test('structure tells apart what JSON does not', () => {
  const values = [undefined, null, Number.NaN, 1, 1n, '1', [], {}, [undefined], [null], { a: undefined }, new Date(1)];
  values.push(
    new Map(),
    new Set(),
    new Map([[1, 2]]),
    new Set([1]),
    Uint8Array.of(1),
    { 'a: 1, b': 2 },
    { a: 1, b: 2 },
  );
  expect(new Set(values.map((value) => structureOf(value))).size).toBe(values.length);
});
