import { expect, test } from 'vitest';
import { isStoreFull, readBytes, surveyOf } from '../../src/core/stores.js';
import { faultyStore } from '../../src/testing/faulty-store.js';
import { storeConformance } from '../../src/testing/store-conformance.js';

const damageRule = (open, place) =>
  storeConformance(open, { damage: (store, key) => store.damage(key, place) }).find(({ name }) =>
    name.includes('damaged'),
  );

test.each(['header', 'key', 0, 99])('damage at %s is handled as the conformance suite asks', async (place) => {
  await expect(damageRule(faultyStore, place).run()).resolves.toBeUndefined();
});

test('the conformance suite fails a store that hides damage', async () => {
  const silent = (store = faultyStore()) => ({ ...store, list: (prefix) => store.list(prefix) });
  await expect(damageRule(silent, 'header').run()).rejects.toThrow(/onDamaged/);
  const amnesic = (store = faultyStore()) => ({ ...store, read: (key) => store.read(key).catch(() => undefined) });
  await expect(damageRule(amnesic, 'header').run()).rejects.toThrow(/CORRUPT/);
});

test('damage withholds one block, or hides the blob with or without its key', async () => {
  const store = faultyStore({ blockBytes: 4 });
  for (const key of ['a', 'b', 'c']) await store.write(key, new Uint8Array(12));
  store.damage('a', 5);
  store.damage('b', 'header');
  store.damage('c', 'key');
  expect(await surveyOf(store, '')).toEqual({ keys: ['a'], damaged: ['b', undefined] });
  expect(await readBytes(store, 'a', { end: 4 })).toHaveLength(4);
  await expect(readBytes(store, 'a', { start: 7 })).rejects.toThrow(/CORRUPT: the block at byte 4/);
  expect(store.peek('a')).toBeUndefined();
  expect(() => store.damage('a', 12)).toThrow(/INVALID_ARGUMENT: place/);
});

test('a full disk refuses even a replacement, until something is deleted', async () => {
  const store = faultyStore({ capacityBytes: 8192 });
  for (const key of ['a', 'b']) await store.write(key, Uint8Array.of(1));
  expect(await store.write('a', Uint8Array.of(2)).catch(isStoreFull)).toBe(true);
  expect(store.peek('a')).toEqual(Uint8Array.of(1));
  await store.delete('b');
  await store.write('a', Uint8Array.of(2));
  expect(store.usedBytes).toBe(4096);
});

test('a call that hung takes effect when the hang ends, and a snapshot undoes it', async () => {
  const store = faultyStore();
  const restore = store.snapshot();
  store.hang(['write']);
  const write = store.write('k', Uint8Array.of(1));
  await new Promise(setImmediate);
  expect(await store.read('k')).toBeUndefined();
  store.resume();
  await write;
  expect(store.keys()).toEqual(['k']);
  restore();
  expect([store.keys(), store.usedBytes]).toEqual([[], 0]);
});
