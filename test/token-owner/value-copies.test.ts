import fc from 'fast-check';
import { expect, test } from 'vitest';
import { valueCodec } from '../../src/token-owner/machine/codec.js';

const codec = valueCodec(undefined, undefined);
const nested = (levels, inner) => (levels === 0 ? inner : [nested(levels - 1, inner)]);

function expectSameAsDecoded(value) {
  const encoded = codec.encode(value);
  const { value: copy, bytes } = codec.copy(value);
  expect(bytes).toBe(encoded.length);
  expect(codec.encode(copy)).toEqual(encoded);
  expect(frozenParts(copy)).toEqual(frozenParts(codec.decode(encoded)));
}

function frozenParts(value) {
  return typeof value === 'object' && value ? [Object.isFrozen(value), Object.values(value).map(frozenParts)] : true;
}

test.each(['binary', 'grapheme-ascii'])(
  'a direct copy is what decoding gives, and has its size (%s text)',
  (stringUnit) => {
    const anything = fc.anything({
      withBigInt: true,
      withDate: true,
      withMap: true,
      withSet: true,
      withNullPrototype: true,
      withTypedArray: true,
      stringUnit,
    });
    fc.assert(fc.property(anything, expectSameAsDecoded), { seed: 1, numRuns: 300 });
  },
);

test.each([
  ['numbers at each size', [0, -0, 127, 128, 16_383, 16_384, 2 ** 49 - 1, 2 ** 49, 2 ** 53 - 1, 2 ** 53, Number.NaN]],
  [
    'text at each size',
    [0, 12, 13, 40, 41, 63, 64, 200].map((length) => ({ ['k'.repeat(length)]: 'v'.repeat(length) })),
  ],
  ['a wide object', Object.fromEntries(Array.from({ length: 200 }, (_, n) => [`field${n}`, n]))],
  ['a __proto__ key', JSON.parse('{"a": 1, "__proto__": {"admin": true}}')],
  ['an array with a name', { match: Object.assign(['a'], { index: 3 }) }],
  ['an array with a hole', Object.assign(new Array(2), { 1: 'b' })],
  ['the deepest value', nested(99, new Date(0))],
])('a direct copy of %s is what decoding gives', (_, value) => expectSameAsDecoded(value));

test('a copy shares no object with its original, and leaves that unfrozen', () => {
  const original = { list: [{ a: 1 }], at: new Date(0) };
  const { value } = codec.copy(original);
  original.list[0].a = 2;
  original.at.setTime(1);
  expect(value).toStrictEqual({ list: [{ a: 1 }], at: new Date(0) });
});

test('what cannot be encoded cannot be copied, and the error says where it is', () => {
  expect(() => codec.copy({ a: [{ b() {} }] })).toThrow('value.a[0].b is a function');
  expect(() => codec.copy({ a: { [Symbol('s')]: 1 } })).toThrow('value.a has the key');
  expect(() => codec.copy(nested(100, new Date(0)))).toThrow('more than 100 levels');
  expect(() => codec.copy(nested(100, []))).toThrow('more than 100 levels');
});

test('a value that holds one object a vast number of times is refused for its size', () => {
  let value = Array.from({ length: 1000 }, () => 0.5);
  for (let level = 0; level < 60; level++) value = [value, value];
  expect(() => codec.copy(value)).toThrow('TOO_LARGE');
});
