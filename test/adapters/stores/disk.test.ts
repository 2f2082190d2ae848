import { cpSync, mkdirSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { takeGuard } from '../../../src/adapters/stores/disk/folder-guard.js';
import { BLOCK_BYTES, fileNameOf, headerBytes, STRIDE_BYTES } from '../../../src/adapters/stores/disk/format.js';
import { diskStore } from '../../../src/adapters/stores/disk/index.js';
import { collectBytes } from '../../../src/core/bytes.js';
import { surveyOf } from '../../../src/core/stores.js';
import { storeConformance } from '../../../src/testing/store-conformance.js';
import { scratchFolder, startChild } from '../../support/scratch.js';

const ramp = (size) =>
  Buffer.alloc(
    size,
    Uint8Array.from({ length: 251 }, (_, i) => i),
  );
const fileOf = (folder, key) => join(folder, 'covey-store-v1/blobs', fileNameOf(key));
const incoming = (folder) => readdirSync(join(folder, 'covey-store-v1/incoming'));
const bytesOf = async (store, key, range) => Buffer.from(await collectBytes((await store.read(key, range)).body));

async function open(folder) {
  const store = await diskStore(folder);
  onTestFinished(() => store.close());
  return store;
}

async function keysOf(store) {
  const keys = [];
  for await (const { key } of store.list('')) keys.push(key);
  return keys.sort();
}

test('a store written in format 1 opens', async () => {
  const folder = scratchFolder();
  cpSync(new URL('./fixtures/format-1', import.meta.url), folder, { recursive: true });
  const store = await open(folder);
  expect(await keysOf(store)).toEqual(['empty', 'files/é 🐦', 'two-blocks']);
  expect(await bytesOf(store, 'empty')).toHaveLength(0);
  expect(String(await bytesOf(store, 'files/é 🐦'))).toBe('hello');
  expect((await bytesOf(store, 'two-blocks')).equals(ramp(262_150))).toBe(true);
});

test('a store of another format is refused and left alone', async () => {
  const folder = scratchFolder();
  mkdirSync(join(folder, 'covey-store-v2'));
  await expect(diskStore(folder)).rejects.toThrow(/format 2.*Upgrade/);
  expect(readdirSync(folder)).toEqual(['covey-store-v2']);
});

test('a file in place of the folder is named', async () => {
  const file = join(scratchFolder(), 'file');
  writeFileSync(file, '');
  await expect(diskStore(file)).rejects.toThrow(`could not open a store in ${file}`);
});

test('sizes and ranges at the edges of blocks read back', async () => {
  const store = await open(scratchFolder());
  for (const size of [BLOCK_BYTES - 1, BLOCK_BYTES, BLOCK_BYTES + 1, 2 * BLOCK_BYTES, 3 * BLOCK_BYTES]) {
    await store.write('k', ramp(size));
    for (const [start, end] of [[0], [1, BLOCK_BYTES], [BLOCK_BYTES], [BLOCK_BYTES - 1, 2 * BLOCK_BYTES + 1]]) {
      expect((await bytesOf(store, 'k', { start, end })).equals(ramp(size).subarray(start, end))).toBe(true);
    }
  }
});

test('a read is not overtaken by a later delete', async () => {
  const store = await open(scratchFolder());
  await store.write('k', ramp(5));
  const [bytes] = await Promise.all([bytesOf(store, 'k'), store.delete('k')]);
  expect(bytes).toEqual(ramp(5));
});

describe('damage', () => {
  test('to any byte of a file is found', async () => {
    const folder = scratchFolder();
    const store = await open(folder);
    await store.write('k', ramp(10));
    const intact = readFileSync(fileOf(folder, 'k'));
    for (let i = 0; i < intact.length; i++) {
      for (const damaged of [intact.with(i, intact[i] ^ 1), intact.subarray(0, i)]) {
        writeFileSync(fileOf(folder, 'k'), damaged);
        await expect(bytesOf(store, 'k')).rejects.toMatchObject({ code: 'CORRUPT' });
      }
    }
  });

  test('to any byte of a header is reported by a listing, with the key unless that was hit', async () => {
    const folder = scratchFolder();
    const store = await open(folder);
    await store.write('key', ramp(10));
    const intact = readFileSync(fileOf(folder, 'key'));
    for (let i = 0; i < headerBytes(3); i++) {
      writeFileSync(fileOf(folder, 'key'), intact.with(i, intact[i] ^ 1));
      const hitsKey = i === 6 || i === 7 || (i >= 24 && i < 30);
      expect(await surveyOf(store, 'k')).toEqual({ keys: [], damaged: [hitsKey ? undefined : 'key'] });
    }
  });

  test.each([10, 24, 60])('at byte %i of a file is handled as the conformance suite asks', async (at) => {
    const folder = scratchFolder();
    const damage = (_, key) => {
      const bytes = readFileSync(fileOf(folder, key));
      writeFileSync(fileOf(folder, key), bytes.with(at, bytes[at] ^ 1));
    };
    const rule = storeConformance(() => diskStore(folder), { damage }).find(({ name }) => name.includes('damaged'));
    await expect(rule.run()).resolves.toBeUndefined();
  });

  test('to a block withholds that block alone, even one that is sound but misplaced', async () => {
    const folder = scratchFolder();
    const store = await open(folder);
    const content = ramp(4 * BLOCK_BYTES);
    await store.write('k', content);
    const stored = readFileSync(fileOf(folder, 'k'));
    stored.copy(stored, headerBytes(1) + STRIDE_BYTES, headerBytes(1), headerBytes(1) + STRIDE_BYTES);
    writeFileSync(fileOf(folder, 'k'), stored);

    const body = (await store.read('k')).body[Symbol.asyncIterator]();
    expect((await body.next()).value).toHaveLength(BLOCK_BYTES);
    await expect(body.next()).rejects.toThrow(/CORRUPT: the block at byte 262144/);
    await expect(bytesOf(store, 'k', { start: BLOCK_BYTES, end: BLOCK_BYTES + 1 })).rejects.toThrow(/CORRUPT/);
    expect((await bytesOf(store, 'k', { start: 2 * BLOCK_BYTES })).equals(content.subarray(2 * BLOCK_BYTES))).toBe(
      true,
    );
  });

  test('to one blob stops neither opening nor listing, and a write mends it', async () => {
    const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
    onTestFinished(() => warn.mockRestore());
    const folder = scratchFolder();
    const first = await open(folder);
    for (const key of ['sound', 'wiped', 'swapped']) await first.write(key, ramp(9));
    await first.close();
    writeFileSync(fileOf(folder, 'wiped'), '');
    cpSync(fileOf(folder, 'sound'), fileOf(folder, 'swapped'));

    const store = await open(folder);
    expect(await keysOf(store)).toEqual(['sound']);
    expect(warn).toHaveBeenCalledTimes(2);
    await expect(store.read('swapped')).rejects.toMatchObject({ code: 'CORRUPT' });
    await store.write('wiped', ramp(3));
    expect(await bytesOf(store, 'wiped')).toEqual(ramp(3));
  });
});

describe('the guard', () => {
  test('keeps out a second process, even of a stopped holder, until kill -9; no acknowledged write is lost', async () => {
    // Longer than the address of a socket can be.
    const folder = join(scratchFolder(), 'deep'.repeat(40));
    const writer = startChild(['write-for-ever', folder]);
    while (Number(await writer.line()) < 5);
    await expect(diskStore(folder)).rejects.toThrow(/CONFLICT: another process/);
    writer.process.kill('SIGSTOP');
    await expect(diskStore(folder)).rejects.toThrow(/CONFLICT: another process/);
    await writer.kill();
    let acknowledged = 5;
    for (let line = await writer.line(); line; line = await writer.line()) acknowledged = Number(line);
    expect(incoming(folder)).not.toEqual([]);

    const store = await open(folder);
    const bytes = await bytesOf(store, 'k');
    const round = bytes.length - 300_000;
    expect([acknowledged, acknowledged + 1]).toContain(round);
    expect(bytes.equals(Buffer.alloc(bytes.length, round))).toBe(true);
    expect(await keysOf(store)).toEqual(['k']);
    expect(incoming(folder)).toEqual([]);
  });

  test('never goes to two of those that start together', async () => {
    const directory = scratchFolder();
    const guards = (await Promise.all([1, 2, 3, 4].map(() => takeGuard(directory)))).filter(Boolean);
    expect(guards.length).toBeLessThanOrEqual(1);
    await guards[0]?.release();
    expect(readdirSync(directory)).toEqual([]);
  });

  test('is shared within a process, and held until the last store closes', async () => {
    const folder = scratchFolder();
    const [a, b] = await Promise.all([open(folder), open(folder)]);
    await a.write('k', ramp(1));
    await a.close();
    expect(await bytesOf(b, 'k')).toEqual(ramp(1));
    expect(await takeGuard(join(folder, 'covey-store-v1/guard'))).toBeUndefined();
    await b[Symbol.asyncDispose]();
    expect(readdirSync(join(folder, 'covey-store-v1/guard'))).toEqual([]);
  });

  test('is taken afresh in a folder that was deleted while open', async () => {
    const folder = join(scratchFolder(), 'store');
    await open(folder);
    rmSync(folder, { recursive: true });
    const store = await open(folder);
    await store.write('k', ramp(1));
    expect(await keysOf(store)).toEqual(['k']);
  });
});

test('a full disk fails the write, keeps the old content and leaves no partial file', async () => {
  const folder = scratchFolder();
  mkdirSync(join(folder, 'origin'));
  writeFileSync(join(folder, 'origin/k'), 'old');
  const before = await open(join(folder, 'store'));
  await before.write('k', ramp(7));
  await before.close();

  const child = startChild(['overfill', folder], { maxFileBlocks: 2000 });
  expect(await child.line()).toMatch(/UNAVAILABLE: could not write "k": the disk is full/);
  expect(await child.line()).toMatch(/UNAVAILABLE: could not write "\/k": the origin's disk is full/);

  expect(incoming(join(folder, 'store'))).toEqual([]);
  const store = await open(join(folder, 'store'));
  expect(await keysOf(store)).toEqual(['k', 'small']);
  expect(await bytesOf(store, 'k')).toEqual(ramp(7));
  expect(readdirSync(join(folder, 'origin'))).toEqual(['k']);
  expect(readFileSync(join(folder, 'origin/k'), 'utf8')).toBe('old');
});

test('a stream goes to disk as it comes', async () => {
  const folder = scratchFolder();
  const store = await open(folder);
  async function* content() {
    yield ramp(5 * BLOCK_BYTES);
    expect(statSync(join(folder, 'covey-store-v1/incoming', incoming(folder)[0])).size).toBeGreaterThan(
      4 * BLOCK_BYTES,
    );
  }
  await store.write('k', content());
  expect.assertions(1);
});

test('close finishes whole writes, and waits for neither streams nor readers', async () => {
  const folder = scratchFolder();
  const store = await open(folder);
  await store.write('large', ramp(4 * BLOCK_BYTES));
  const { body } = await store.read('large');
  let resume;
  async function* stalling() {
    yield ramp(2 * BLOCK_BYTES);
    await new Promise((resolve) => (resume = resolve));
  }
  const stalled = store.write('stalled', stalling());
  await expect.poll(() => resume).toBeDefined();
  const whole = store.write('whole', ramp(3));
  await store.close();

  expect(incoming(folder)).toEqual([]);
  resume();
  await expect(stalled).rejects.toMatchObject({ code: 'CLOSED' });
  await whole;
  await expect(collectBytes(body)).rejects.toMatchObject({ code: 'CLOSED' });
  await expect(store.read('large')).rejects.toMatchObject({ code: 'CLOSED' });
  expect(await keysOf(await open(folder))).toEqual(['large', 'whole']);
});

test('bursts and bodies that are given up hold few files open', async () => {
  const openFiles = () => readdirSync('/dev/fd').length;
  const store = await open(scratchFolder());
  await store.write('large', ramp(3 * BLOCK_BYTES));
  const before = openFiles();
  let most = 0;
  const keys = Array.from({ length: 300 }, (_, i) => `small/${i}`);
  await Promise.all(keys.map((key) => store.write(key, ramp(9)).then(() => (most = Math.max(most, openFiles())))));
  expect(most - before).toBeLessThan(40);

  await Promise.all(keys.map((key) => store.read(key)));
  await (await store.read('large')).body[Symbol.asyncIterator]().return();
  for await (const _ of (await store.read('large')).body) break;
  const controller = new AbortController();
  await store.read('large', controller);
  controller.abort();
  await expect.poll(openFiles).toBeLessThanOrEqual(before);
});
