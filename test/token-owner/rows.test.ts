import { readFileSync } from 'node:fs';
import { deserialize, serialize } from 'node:v8';
import { ObjectId } from 'bson';
import { createCache } from 'covey-cache';
import dayjs from 'dayjs';
import { Decimal } from 'decimal.js';
import parseInterval from 'postgres-interval';
import { describe, expect, test } from 'vitest';
import { DataField, data } from '../../src/core/encoding/data.js';
import { decode, encode } from '../../src/core/encoding/fields.js';
import { simulatedFleet } from './simulated-fleet.js';

const Interval = parseInterval('1 day').constructor;
const classes = [
  { name: 'Decimal', type: Decimal, encode: (number) => number.toJSON(), decode: (text) => new Decimal(text) },
  { name: 'ObjectId', type: ObjectId, encode: (id) => id.toHexString(), decode: (hex) => new ObjectId(hex) },
  { name: 'dayjs', type: dayjs, encode: (day) => day.toDate(), decode: (date) => dayjs(date) },
  {
    name: 'interval',
    type: Interval,
    encode: (interval) => ({ ...interval }),
    decode: (fields) => Object.assign(parseInterval(''), fields),
  },
];
const order = () => ({
  _id: new ObjectId('65a1b2c3d4e5f60718293a4b'),
  lines: [{ price: new Decimal('19.990000000000000000001') }],
  due: new Map([['first', dayjs('2024-02-29T12:00:00Z')]]),
  terms: new Set([parseInterval('1 mon 2 days 03:04:05')]),
});
const copyOf = async (value, options) => {
  await using cache = createCache(options);
  await cache.set('k', value);
  return cache.getCached('k');
};

describe('classes', () => {
  test('may appear anywhere in a value, and work on every node after one load', async () => {
    const fleet = await simulatedFleet(['a', 'b', 'c'], { classes });
    let loads = 0;
    const load = () => ++loads && order();
    for (const owner of ['a', 'b', 'c']) {
      for (const node of [fleet.a, fleet.b, fleet.c]) {
        const row = await fleet.until(node.getOrSet(fleet.keyOf(owner), load));
        expect(row).toStrictEqual(order());
        expect(row.lines[0].price.times(2).toFixed(2)).toBe('39.98');
        expect(row._id.equals(order()._id)).toBe(true);
        expect(row.due.get('first').add(1, 'day').toISOString()).toBe('2024-03-01T12:00:00.000Z');
        expect([...row.terms][0].toPostgres()).toBe([...order().terms][0].toPostgres());
      }
    }
    expect(loads).toBe(3);
    const doubled = fleet.b.update(fleet.keyOf('c'), (row) => row.lines[0].price.times(2));
    expect((await fleet.until(doubled)).toFixed(2)).toBe('39.98');
  });

  test('that a node lacks send its reads to the loader', async () => {
    const fleet = await simulatedFleet(['a', 'b', 'c'], { classes });
    await fleet.until(fleet.c.close());
    fleet.start('c', { classes: [] });
    await fleet.run(2000);
    for (const key of ['a', 'b', 'c'].map((owner) => fleet.keyOf(owner))) {
      await fleet.until(fleet.a.set(key, order()));
      expect(await fleet.until(fleet.c.getOrSet(key, () => 'loaded'))).toBe('loaded');
      expect(await fleet.until(fleet.c.get(key))).toBeUndefined();
      expect(await fleet.until(fleet.c.update(key, (current) => current ?? 'none'))).toBe('none');
      expect(await fleet.until(fleet.a.get(key))).toBe('none');
    }
  });

  test('match by the nearest listed class, may hold each other, and are not frozen', async () => {
    class Money {
      constructor(amount) {
        this.amount = amount;
      }
      get text() {
        this.known ??= this.amount.toFixed(2);
        return this.known;
      }
    }
    class Debt extends Money {}
    const listed = (type) => ({ name: type.name, type, encode: ({ amount }) => amount, decode: (n) => new type(n) });
    const sums = [new Money(new Decimal(1)), new Debt(new Decimal(2))];
    for (const types of [
      [Money, Debt],
      [Debt, Money],
    ]) {
      const copy = await copyOf(sums, { classes: [...types.map(listed), ...classes] });
      expect(copy).toStrictEqual(sums);
      expect(copy.map(({ text }) => text)).toEqual(['1.00', '2.00']);
    }
  });

  test('that are listed wrongly are refused with the cause', async () => {
    const [decimal] = classes;
    const codec = { encode: serialize, decode: deserialize };
    expect(() => createCache({ classes: decimal })).toThrow('classes must be an array');
    expect(() => createCache({ classes: [{ ...decimal, type: undefined }] })).toThrow('classes[0].type');
    expect(() => createCache({ classes: [{ ...decimal, decode: 1 }] })).toThrow('encode, decode');
    expect(() => createCache({ classes: [decimal, decimal] })).toThrow('classes[1].name');
    expect(() => createCache({ classes, codec })).toThrow('not both');
    const store = (own) => copyOf({ price: new Decimal(1) }, { classes: [{ ...decimal, ...own }] });
    await expect(store({ decode: (text) => text })).rejects.toThrow('must return an instance');
    await expect(store({ encode: (same) => same })).rejects.toThrow('a cycle');
    await expect(store({ encode: (number) => number.nope() })).rejects.toThrow(/value\.price .* encode failed/);
  });
});

describe('without classes', () => {
  const numbers = [Int8Array, Uint8ClampedArray, Int16Array, Uint16Array, Int32Array, Uint32Array, Float32Array];

  test('every typed array, RegExp and URL comes back as it was, on another node too', async () => {
    const value = {
      arrays: [...numbers, Float64Array].map((type) => type.of(1, -2.5, 300).subarray(1)),
      big: [BigInt64Array.of(-1n), BigUint64Array.of(2n ** 63n)],
      rule: /a\/b/giu,
      link: new URL('https://example.org/a?b=1#c'),
    };
    const fleet = await simulatedFleet(['a', 'b']);
    await fleet.until(fleet.a.set('k', value));
    const copy = await fleet.until(fleet.b.get('k'));
    expect(copy).toStrictEqual(value);
    expect(['xa/b'.replace(copy.rule, '!'), copy.link.searchParams.get('b')]).toEqual(['x!', '1']);
  });

  test('the recorded bytes of the extended types can be read', () => {
    const { hex } = JSON.parse(readFileSync(new URL('fixtures/value-2.json', import.meta.url), 'utf8'));
    expect(decode(new DataField(classes), Buffer.from(hex, 'hex'))).toStrictEqual([
      Int16Array.of(1, -2),
      /a/g,
      new URL('https://example.org/'),
      new Decimal('1.5'),
      Object.assign([1], { count: 1 }),
    ]);
  });

  test('the encoding that other protocols use writes no extended type', () => {
    expect(() => encode(data, { rule: /a/ })).toThrow('value.rule is an instance of RegExp');
  });

  test("a codec's RegExp is not frozen, which would break it", async () => {
    const { pattern } = await copyOf({ pattern: /a/g }, { codec: { encode: serialize, decode: deserialize } });
    expect('banana'.replace(pattern, 'o')).toBe('bonono');
  });

  test('a date of an empty subclass is a date, and one whose class adds something is refused', async () => {
    class Empty extends Date {}
    class Zoned extends Date {
      zone() {}
    }
    expect(await copyOf(new Empty(1000))).toStrictEqual(new Date(1000));
    await expect(copyOf(new Zoned(1000))).rejects.toThrow('class Zoned');
  });

  test.each([
    [{ rows: [{}, { shipment: { dueAt: dayjs() } }] }, /value\.rows\[1\]\.shipment\.dueAt is an instance .*"classes"/],
    [{ 'unit price': new Decimal(1) }, 'value["unit price"] is an instance of class Decimal'],
    [new Map([['k', new Set([1, () => 1])]]), 'value.get("k")[1] is a function'],
    [{ row: { [Symbol('state')]: 1 } }, 'value.row has the key Symbol(state)'],
    [[Object.assign([], { [Symbol('state')]: 1 })], 'value[0] has the key Symbol(state)'],
    [{ row: Object.create({ inherited: 1 }) }, 'value.row is an instance of a class'],
    [{ row: Object.create(Object.create({ inherited: 1 })) }, 'value.row is an instance of a class'],
  ])('a refusal names the field and the cure: %#', async (value, message) => {
    await expect(copyOf(value)).rejects.toThrow(message);
  });

  test('named properties of arrays and other built-in objects are kept, on another node too', async () => {
    const withHole = Object.assign(new Array(2), { 1: 'x' });
    const objects = [[1], withHole, new Map(), new Set(), new Date(1), /a/, Buffer.from('ab'), Float32Array.of(1)];
    const value = [...objects.map((object) => Object.assign(object, { count: 7 })), /(?<n>b)/.exec('ab')];
    const fleet = await simulatedFleet(['a', 'b']);
    await fleet.until(fleet.a.set('k', value));
    const copy = await fleet.until(fleet.b.get('k'));
    expect(copy.map(({ count }) => count)).toEqual([...objects.map(() => 7), undefined]);
    expect([copy.at(-1).index, copy.at(-1).groups.n, Object.isFrozen(copy[0])]).toEqual([1, 'b', true]);
  });
});
