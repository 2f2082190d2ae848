import { expect, test } from 'vitest';
import { seededRandom } from '../../src/core/hash.js';
import { HashTable } from '../../src/token-owner/machine/owner/hash-table.js';
import { HolderLists } from '../../src/token-owner/machine/owner/holder-lists.js';

test.each([1, 2, 3])('a hash table agrees with a Map as it fills, churns and empties (seed %i)', (seed) => {
  const random = seededRandom(seed);
  const [table, map] = [new HashTable(seed), new Map()];
  const keys = Array.from({ length: 44 * seed ** 3 }, (_, n) => 'k'.repeat(n % 5) + n);
  for (const addedShare of [0.95, 0.5, 0.95, 0.05]) {
    for (let step = 0; step < 5000; step++) {
      const key = keys[Math.floor(random() * keys.length)];
      const value = random() < addedShare ? { step } : undefined;
      for (const each of [table, map]) value ? each.set(key, value) : each.delete(key);
    }
    expect(keys.map((key) => table.get(key))).toEqual(keys.map((key) => map.get(key)));
    expect([...table.keys()].sort()).toEqual([...map.keys()].sort());
  }
});

test('an iteration of a hash table reaches each key that stays, while others come and go and the table grows', () => {
  const table = new HashTable(1);
  const staying = Array.from({ length: 40 }, (_, n) => `stays ${n}`);
  for (const key of staying) for (const each of [key, `goes with ${key}`]) table.set(each, {});
  const seen = [];
  for (const key of table.keys()) {
    if (!key.startsWith('stays')) continue;
    seen.push(key);
    table.delete(`goes with ${key}`);
    for (let n = 0; n < 20; n++) table.set(`${n} came with ${key}`, {});
  }
  expect(seen).toEqual(staying);
});

test('keys with the same holders share one list', () => {
  const lists = new HolderLists();
  const [a, b, c] = [{ id: 'a' }, { id: 'b' }, { id: 'c' }];
  const list = lists.withLast([a], b);
  expect(list).toEqual([a, b]);
  expect(lists.withMaster([b, a], a)).toBe(list);
  expect(lists.without([a, c, b], c)).toBe(list);
});

test('a list that is too long to share, or comes after too many others, is still right', () => {
  const lists = new HolderLists();
  const all = Array.from({ length: 70 }, (_, id) => ({ id }));
  expect(lists.withMaster(all.slice(1, 9), all[0])).toEqual(all.slice(0, 9));
  const pairs = all.flatMap((first) => all.filter((last) => last !== first).map((last) => [first, last]));
  const made = pairs.map(([first, last]) => lists.withLast([first], last));
  expect(made).toEqual(pairs);
  expect(lists.withLast([pairs.at(-1)[0]], pairs.at(-1)[1])).not.toBe(made.at(-1));
});
