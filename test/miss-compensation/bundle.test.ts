import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createOfflineCache, memoryStore } from 'covey-cache';
import { expect, test } from 'vitest';
import { collectBytes } from '../../src/core/bytes.js';
import { headerOf } from '../../src/miss-compensation/bundle/tar.js';
import { writeBundle } from '../../src/miss-compensation/bundle/write.js';
import { hashOf } from '../../src/miss-compensation/node/cache/content.js';
import { memoryOrigin } from '../../src/testing/memory-origin.js';
import { scratchFolder } from '../support/scratch.js';
import { bytes, group, keysOf, NEVER, text } from './group.js';

const alone = { sessionServer: undefined };
const away = (id = 'memory') => Object.assign(memoryOrigin({ id }), { reachable: false });

async function bundleOf(files, paths = ['/']) {
  await using cache = createOfflineCache({ origin: memoryOrigin({ files }) });
  return await collectBytes(cache.exportBundle(paths));
}

function handMade(...entries) {
  const root = { path: '/', kind: 'directory', size: 0, modifiedAt: 0, version: '' };
  const file = { kind: 'file', size: 1, modifiedAt: 0, version: 'v', sha256: hashOf(bytes('x')) };
  return writeBundle({ origin: 'memory', entries: [root, ...entries.map((each) => ({ ...file, ...each }))] }, () => [
    bytes('x'),
  ]);
}

test('a tree arrives as unchecked copies with its listings, and is never written back', async () => {
  const big = new Uint8Array(700_001).map((_, i) => i % 251);
  const { origin, start } = group({ '/a/d/1': 'one', '/a/d/e/empty': '', '/a/d/big': big, '/a/other': 'x' });
  const progress = [];
  const bundle = await (await start('from', alone)).bundle(['/a/d']);
  origin.reachable = false;
  const { imported } = await (await start('to', alone)).importBundle([bundle], { onProgress: (p) => progress.push(p) });
  expect(imported).toEqual(['/a/d/1', '/a/d/big', '/a/d/e/empty']);
  expect(progress.at(-1)).toEqual({ files: 3, totalFiles: 3, bytes: 700_004, totalBytes: 700_004 });

  const to = await start('to', alone);
  expect(await to.names('/a/d')).toEqual(['/a/d/1', '/a/d/big', '/a/d/e']);
  expect([await to.read('/a/d/1'), await to.read('/a/d/e/empty')]).toEqual(['one', '']);
  expect(Buffer.compare(await to.readFile('/a/d/big'), big)).toBe(0);
  expect(await to.inspect('/a/d/1')).toMatchObject({ state: 'unchecked' });
  await expect(to.read('/a/other')).rejects.toMatchObject({ code: 'UNAVAILABLE' });
  origin.reachable = true;
  await to.reintegrate();
  expect([origin.counts.writes, to.node.stats().unchecked]).toEqual([0, 0]);
});

test('an import is checked although the cache had never noticed that the origin was away', async () => {
  const { origin, start, simulation } = group({ '/f': 'old' });
  const bundle = await (await start('from', alone)).bundle(['/f']);
  origin.reachable = false;
  const to = await start('to', alone);
  await to.importBundle([bundle]);
  origin.put('/f', 'new');
  origin.reachable = true;
  await simulation.run(1100);
  expect(await to.inspect('/f')).toEqual({ state: 'clean', version: 'v2' });
});

test('tar lists and unpacks it, with long and foreign names', async () => {
  const long = `/${'long-'.repeat(30)}/名前 &.txt`;
  const folder = scratchFolder();
  writeFileSync(join(folder, 'b.tar'), await bundleOf({ '/d/f': 'plain', [long]: 'odd' }));
  const tar = (...args) => execFileSync('tar', args, { cwd: folder, encoding: 'utf8' });
  const listed = tar('-tf', 'b.tar').split('\n');
  expect(listed.slice(0, 5)).toEqual(['manifest.jsonl', 'manifest.sha256', 'files/', 'files/d/', 'files/d/f']);
  tar('-xf', 'b.tar');
  expect(readFileSync(join(folder, 'files', long), 'utf8')).toBe('odd');
  expect(readFileSync(join(folder, 'manifest.sha256'), 'utf8')).toBe(
    `${hashOf(readFileSync(join(folder, 'manifest.jsonl')))}  manifest.jsonl\n`,
  );
});

test('changed files stay out of an export, and an import replaces neither a change nor a known version', async () => {
  const { origin, start, simulation } = group({ '/1': 'old', '/2': 'old', '/3': 'old', '/4': 'old', '/5': 'old' });
  const [from, to, skipped] = [await start('from', alone), await start('to', alone), []];
  const onSkip = ({ path, reason }) => skipped.push(`${path} ${reason}`);
  await from.hoard('/');
  await simulation.run(5);
  origin.put('/3', 'new');
  origin.drop('/4');
  await to.list('/');
  origin.reachable = false;
  await from.write('/1', 'secret');
  await to.write('/2', 'mine');
  const bundle = await from.bundle(['/'], { onSkip });
  expect(text(bundle)).not.toContain('secret');
  expect(await to.importBundle([bundle], { onSkip })).toEqual({ imported: ['/5'] });
  expect(skipped).toEqual(['/1 changed', '/2 changed', '/3 other-version', '/4 removed']);
  expect(await to.read('/2')).toBe('mine');
});

test('a later bundle updates what only bundles have told, and an earlier one does not', async () => {
  const { origin, start } = group({ '/f': 'old' });
  const [from, to] = [await start('from', alone), await start('to', { ...alone, origin: away() })];
  const earlier = await from.bundle(['/']);
  origin.put('/f', 'new');
  const later = await from.bundle(['/']);
  const counts = [];
  for (const bundle of [earlier, later, earlier, later]) counts.push((await to.importBundle([bundle])).imported.length);
  expect([counts, await to.read('/f')]).toEqual([[1, 1, 0, 0], 'new']);
});

test('a write made during an import wins', async () => {
  const bundle = await bundleOf({ '/f': 'bundled' });
  const store = memoryStore();
  await using cache = createOfflineCache({ origin: away(), store });
  async function* slowly() {
    yield bundle.subarray(0, -10);
    await cache.writeFile('/f', bytes('mine'));
    yield bundle.subarray(-10);
  }
  expect(await cache.importBundle(slowly())).toEqual({ imported: [] });
  expect(text(await cache.readFile('/f'))).toBe('mine');
  expect(await keysOf(store, 'offline/blob/')).toHaveLength(1);
});

test('an export is a snapshot, and lets go of its files when it is ended', async () => {
  const [origin, store] = [memoryOrigin({ files: { '/1': new Uint8Array(200_000), '/2': 'clean' } }), memoryStore()];
  await using cache = createOfflineCache({ origin, store });
  const stream = cache.exportBundle(['/']);
  const { value: first } = await stream.next();
  await cache.writeFile('/2', bytes('later'));
  expect(await keysOf(store, 'offline/blob/')).toHaveLength(3);
  await using other = createOfflineCache({ origin: away() });
  await other.importBundle([first, await collectBytes(stream)]);
  expect(text(await other.readFile('/2'))).toBe('clean');
  expect(await keysOf(store, 'offline/blob/')).toHaveLength(2);
});

test('a bundle that is cut or altered anywhere imports nothing and evicts nothing', async () => {
  const bundle = await bundleOf({ '/d/1': 'one', '/d/é': 'two' });
  const [origin, store] = [memoryOrigin({ files: { '/held': 'held' } }), memoryStore()];
  await using cache = createOfflineCache({ origin, store, maxBytes: 6 });
  await cache.readFile('/held');
  const before = await keysOf(store);
  const damaged = [[bundle, new Uint8Array(1)], [bytes('not a bundle')], [new Uint8Array(10_240)]];
  for (let at = 0; at < bundle.length; at += bundle[at] === 0 ? 29 : 3) {
    damaged.push([bundle.subarray(0, at)], [bundle.with(at, bundle[at] ^ 1)]);
  }
  for (const chunks of damaged) expect(await cache.importBundle(chunks).catch(({ code }) => code)).toBe('CORRUPT');
  expect(await keysOf(store)).toEqual(before);
  expect((await cache.importBundle([bundle])).imported).toHaveLength(2);
});

test('chunks may be of any size, in a buffer that is filled again', async () => {
  const bundle = await bundleOf({ '/é': 'content' });
  function* sevens() {
    const buffer = new Uint8Array(7);
    for (let at = 0; at < bundle.length; at += 7) {
      buffer.set(bundle.subarray(at, at + 7));
      yield buffer.subarray(0, bundle.length - at);
    }
  }
  await using cache = createOfflineCache({ origin: away() });
  await cache.importBundle(sevens());
  expect(text(await cache.readFile('/é'))).toBe('content');
});

test.each([
  [[{ path: '/../outside' }], /not a path within the tree/],
  [[{ path: 'relative' }], /not a path within the tree/],
  [[{ path: '/f' }, { path: '/f' }], /repeated/],
  [[{ path: '/f' }, { path: '/f/g' }], /none of its directories/],
  [[{ path: '/f', size: -1 }], /malformed/],
])('a well-sealed manifest with a bad entry is refused %#', async (entries, message) => {
  await using cache = createOfflineCache({ origin: away() });
  const error = await cache.importBundle(handMade(...entries)).catch((error) => error);
  expect(error).toMatchObject({ code: 'CORRUPT', message: expect.stringMatching(message) });
});

test("another origin's bundle is refused", async () => {
  await using cache = createOfflineCache({ origin: away('other') });
  await expect(cache.importBundle([await bundleOf({ '/f': 'x' })])).rejects.toThrow(/CORRUPT.*origin "memory"/);
});

test('limits are met before any content is read', async () => {
  await using cache = createOfflineCache({ origin: away(), maxBytes: 1000 });
  const tooLarge = (message) => ({ code: 'TOO_LARGE', message: expect.stringMatching(message) });
  const header = (size) => headerOf({ name: 'manifest.jsonl', size, modifiedAt: 0 });
  await expect(cache.importBundle([header(2 ** 30)])).rejects.toMatchObject(tooLarge(/manifest has/));
  await expect(cache.importBundle(handMade({ path: '/f', size: 2 ** 40 }))).rejects.toMatchObject(tooLarge(/room/));
  function* endless() {
    yield header(100_000_000);
    yield bytes('{"format":"covey-bundle","version":1,"origin":"memory"}\n');
    const line = (name) => `{"path":"/${name}","kind":"directory","size":0,"modifiedAt":0,"version":""}\n`;
    yield bytes(line(''));
    for (let n = 1e6; ; ) yield bytes(Array.from({ length: 1000 }, () => line(n++)).join(''));
  }
  await expect(cache.importBundle(endless())).rejects.toMatchObject(tooLarge(/at most 250000/));
});

test('an export says why it cannot be whole', async () => {
  const { origin, start } = group({ '/d/1': '12345', '/d/2': '12345' });
  const a = await start('a', { ...alone, maxBytes: 7 });
  await expect(a.bundle(['/d'])).rejects.toMatchObject({ code: 'TOO_LARGE', leftOut: ['/d/2'] });
  await expect(a.bundle(['/typo'])).rejects.toMatchObject({ code: 'NOT_FOUND' });
  origin.reachable = false;
  for (const path of ['/d/2', '/unknown'])
    await expect(a.bundle([path])).rejects.toMatchObject({ code: 'UNAVAILABLE' });
  const skipped = [];
  await a.bundle(['/d'], { onSkip: (each) => skipped.push(each) });
  expect(skipped).toEqual([{ path: '/d/2', reason: 'missing' }]);
});

test('an import whose source hangs can be aborted, and leaves nothing', async () => {
  const [bundle, store, controller] = [await bundleOf({ '/f': 'x' }), memoryStore(), new AbortController()];
  await using cache = createOfflineCache({ origin: away(), store });
  async function* hanging() {
    yield bundle.subarray(0, -10);
    controller.abort('enough');
    await NEVER;
  }
  await expect(cache.importBundle(hanging(), { signal: controller.signal })).rejects.toBe('enough');
  expect(await keysOf(store)).toEqual(['offline/identity']);
});
