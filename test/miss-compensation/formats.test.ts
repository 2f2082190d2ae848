import { readFileSync } from 'node:fs';
import { createOfflineCache, memoryStore } from 'covey-cache';
import { expect, test } from 'vitest';
import { collectBytes, toHex } from '../../src/core/bytes.js';
import { decode, encode } from '../../src/core/encoding/fields.js';
import { codec } from '../../src/miss-compensation/messages.js';
import { memoryOrigin } from '../../src/testing/memory-origin.js';
import { bytes, text } from './group.js';

// The fixtures were recorded from the release that introduced each format. They are never made again.
const fixture = (name) => readFileSync(new URL(`./fixtures/${name}`, import.meta.url));
const away = () => Object.assign(memoryOrigin(), { reachable: false });

test('messages keep their bytes', () => {
  const recorded = JSON.parse(fixture('wire-1.json'));
  expect(recorded).toHaveLength(9);
  for (const { message, hex } of recorded) {
    expect(decode(codec, Buffer.from(hex, 'hex'))).toEqual(message);
    expect(toHex(encode(codec, message))).toBe(hex);
  }
});

test('a bundle of format 1 is imported, and exported again byte for byte', async () => {
  await using cache = createOfflineCache({ origin: away() });
  expect(await cache.importBundle([fixture('bundle-1.tar')])).toEqual({ imported: ['/d/clean', '/d/é'] });
  expect(text(await cache.readFile('/d/é'))).toBe('accent');
  expect(fixture('bundle-1.tar').equals(await collectBytes(cache.exportBundle(['/d'])))).toBe(true);
});

test('a store of format 1 is opened', async () => {
  const store = memoryStore();
  for (const [key, hex] of Object.entries(JSON.parse(fixture('store-1.json')))) {
    await store.write(key, Buffer.from(hex, 'hex'));
  }
  await using cache = createOfflineCache({ origin: away(), store });
  expect((await cache.list('/d')).map(({ path }) => path)).toEqual(['/d/clean', '/d/conflict', '/d/logged', '/d/é']);
  expect([text(await cache.readFile('/d/clean')), text(await cache.readFile('/d/logged'))]).toEqual(['clean', 'new']);
  expect(await cache.conflicts()).toMatchObject([{ mine: bytes('mine'), theirs: { data: bytes('theirs') } }]);
});

test('a store of a later format is refused', async () => {
  const store = memoryStore();
  await store.write(
    'offline/identity',
    Buffer.from(JSON.parse(fixture('store-1.json'))['offline/identity'], 'hex').with(1, 2),
  );
  await using cache = createOfflineCache({ origin: away(), store });
  await expect(cache.list('/')).rejects.toThrow(/format 2/);
});
