import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { collectBytes } from '../../src/core/bytes.js';
import { faultyStore } from '../../src/testing/faulty-store.js';
import { bytes, group, text } from './group.js';

const BLOCK = 4096;

/** A store with a hoard, and a write, a new file and a removal that the origin has not heard of. */
async function logged() {
  const world = group({ '/clean': 'clean', '/written': 'base', '/removed': 'x' });
  const store = faultyStore();
  const a = await world.start('a', { store });
  await a.hoard('/');
  world.origin.reachable = false;
  await a.write('/written', 'mine');
  await a.write('/new', 'new');
  await a.remove('/removed');
  return { ...world, store, a, restart: () => world.start('a', { store }) };
}

test('damage to any one record loses no change, and no hoard', async () => {
  const keys = (await logged()).store.keys().filter((key) => !key.startsWith('offline/blob/'));
  expect(keys.length).toBeGreaterThan(10);
  for (const key of keys) {
    for (const place of [0, 'header', 'key']) {
      const { store, origin, restart } = await logged();
      store.damage(key, place);
      await restart();
      const a = await restart();
      origin.put('/later', 'hoarded');
      origin.reachable = true;
      expect(await a.reintegrate(), `${key} at ${place}`).toEqual({ conflicts: [] });
      const contents = origin.paths().map((path) => text(origin.peek(path).data));
      expect(contents, `${key} at ${place}`).toEqual(['clean', 'hoarded', 'new', 'mine']);
      expect((await (await restart()).inspect('/later'))?.state, `${key} at ${place}`).toBe('clean');
    }
  }
});

test('the content of a change outlasts the loss of both its records', async () => {
  const { store, origin, restart } = await logged();
  for (const key of ['offline/file/written', 'offline/spare/written']) store.damage(key);
  origin.reachable = true;
  await (await restart()).read('/written');
  const a = await restart();
  expect(store.keys().map((key) => text(store.peek(key)))).toContain('mine');
  expect(a.errors[0].message).toMatch(/written" in the store is damaged/);
});

test('the changes in a store of the last release are given spares', async () => {
  const store = faultyStore();
  const fixture = JSON.parse(readFileSync(new URL('./fixtures/store-1.json', import.meta.url), 'utf8'));
  for (const [key, hex] of Object.entries(fixture)) await store.write(key, Buffer.from(hex, 'hex'));
  const { origin, start } = group();
  origin.reachable = false;
  await start('a', { store });
  store.damage('offline/file/d/logged');
  expect(await (await start('a', { store })).read('/d/logged')).toBe('new');
});

test('a change that the store has altered without noticing is not sent', async () => {
  const { store, origin, a } = await logged();
  await store.write(
    store.keys().find((key) => text(store.peek(key)) === 'mine'),
    bytes('mime'),
  );
  origin.reachable = true;
  await a.reintegrate();
  expect(await a.conflicts()).toMatchObject([{ path: '/written', reason: 'damaged' }]);
  expect(text(origin.peek('/written').data)).toBe('base');
});

test('a store from a backup does not remove a file that was made again, even with the same content', async () => {
  const { store, origin, a, restart } = await logged();
  const restore = store.snapshot();
  origin.reachable = true;
  await a.reintegrate();
  await a.write('/removed', 'x');
  restore();
  expect(await (await restart()).reintegrate()).toEqual({ conflicts: [{ path: '/removed', mine: undefined }] });
  expect(origin.paths()).toContain('/removed');
});

test('a full disk evicts unhoarded copies for reads, and hoards only for changes', async () => {
  const photos = Array.from({ length: 60 }, (_, n) => `/photos/${n}`);
  const { origin, start } = group(Object.fromEntries(['/hoarded', ...photos].map((path) => [path, 'x'])));
  const a = await start('a', { store: faultyStore({ capacityBytes: 20 * BLOCK }) });
  await a.hoard('/hoarded');
  for (const path of photos) await a.read(path);
  origin.reachable = false;
  await a.write('/note', 'x');
  expect([await a.read('/hoarded'), await a.read(photos.at(-1)), a.errors]).toEqual(['x', 'x', []]);
  await expect(a.write('/huge', 'x'.repeat(100 * BLOCK))).rejects.toThrow(/disk is full/);
  expect(await a.read('/hoarded')).toBe('x');
});

test('a disk that is full of changes still lets files be removed, and its changes be sent', async () => {
  for (let blocks = 12; blocks < 16; blocks++) {
    const { origin, start } = group({ '/old': 'x' });
    const store = faultyStore({ capacityBytes: blocks * BLOCK });
    const a = await start('a', { store });
    await a.read('/old');
    origin.reachable = false;
    const written = [];
    while (
      await a.write(`/${written.length}`, 'x').then(
        () => true,
        () => false,
      )
    )
      written.push(`/${written.length}`);
    store.capacityBytes = store.usedBytes;
    await a.remove('/old');
    await a.remove(written.pop());
    origin.reachable = true;
    await (await start('a', { store })).reintegrate();
    expect(origin.paths()).toEqual(written);
  }
});

test('a hoard that the disk has no room for says what it left out', async () => {
  const { start } = group({ '/1': 'x'.repeat(8 * BLOCK), '/2': 'x'.repeat(8 * BLOCK) });
  const a = await start('a', { store: faultyStore({ capacityBytes: 18 * BLOCK }) });
  await expect(a.hoard('/')).rejects.toMatchObject({ code: 'TOO_LARGE', leftOut: [expect.any(String)] });
});

test('while the store hangs, reads go to the origin, changes fail, and close ends', async () => {
  const { store, origin, a } = await logged();
  origin.reachable = true;
  await a.reintegrate();
  store.hang();
  expect(await a.read('/clean')).toBe('clean');
  await expect(a.write('/f', 'x')).rejects.toThrow(/UNAVAILABLE: the store has/);
  a.node.writeFile('/g', bytes('x')).catch(() => {});
  await a.close();
});

test('a store that hangs at the start fails calls until it answers', async () => {
  const { store, restart } = await logged();
  store.hang();
  const a = await restart();
  await expect(a.read('/new')).rejects.toMatchObject({ code: 'UNAVAILABLE' });
  store.resume();
  expect(await a.read('/new')).toBe('new');
});

test('a write that timed out and lands late does not undo a later one', async () => {
  const { store, start, simulation, restart } = await logged();
  let land;
  const write = (key, content) => {
    if (land || key !== 'offline/file/new') return store.write(key, content);
    return new Promise((resolve) => (land = resolve)).then(() => store.write(key, content));
  };
  const a = await start('a', { store: { ...store, write } });
  await expect(a.write('/new', 'timed out')).rejects.toMatchObject({ code: 'UNAVAILABLE' });
  await a.write('/new', 'acknowledged');
  land();
  await simulation.run(1);
  expect(await (await restart()).read('/new')).toBe('acknowledged');
});

test.each([
  ['an import, on its content', 'import', ['write', 'delete']],
  ['an import, on its records', 'commit', ['write']],
  ['an export', 'export', ['read']],
])('%s, ends soon after an abort although the store hangs', async (_, step, calls) => {
  const { simulation, start } = group({ '/f': 'content' });
  const bundle = await (await start('b')).bundle(['/f']);
  const [disk, controller] = [faultyStore(), new AbortController()];
  const write = (key, ...rest) => {
    if (step === 'commit' && key === 'offline/file/f') disk.hang(calls);
    return disk.write(key, ...rest);
  };
  const a = await start('a', { store: { ...disk, write } });
  if (step === 'export') await a.hoard('/');
  if (step !== 'commit') disk.hang(calls);
  const options = { signal: controller.signal };
  const call =
    step === 'export' ? collectBytes(a.node.exportBundle(['/f'], options)) : a.node.importBundle([bundle], options);
  let outcome = 'waiting';
  call.catch((error) => {
    outcome = error;
  });
  await simulation.run(1000);
  expect(outcome).toBe('waiting');
  controller.abort('enough');
  await simulation.run(200);
  expect(outcome).toBe('enough');
});

/** Logs changes offline, applies `harm` to both records of /new, and starts again with the origin in reach. */
async function afterLosingNewName(change, harm) {
  const { origin, start } = group({ '/old': 'only copy', '/other': 'other' });
  const store = faultyStore();
  const before = await start('a', { store });
  await before.hoard('/');
  origin.reachable = false;
  await change(before);
  for (const key of ['offline/file/new', 'offline/spare/new']) await harm(store, key);
  await start('a', { store });
  origin.reachable = true;
  const a = await start('a', { store });
  await a.reintegrate();
  return { a, origin };
}

const rename = (a) => a.rename('/old', '/new');
const writeAndRemove = (a) => a.write('/new', 'only copy').then(() => a.remove('/old'));
const rotate = (a) => rename(a).then(() => a.write('/old', 'next'));
const damage = (store, key) => store.damage(key);

test.each([
  ['renamed', 'damaged', rename, damage],
  ['renamed', 'without a key', rename, (store, key) => store.damage(key, 'key')],
  ['renamed', 'missing', rename, (store, key) => store.delete(key)],
  ['renamed and written again', 'damaged', rotate, damage],
  ['copied and removed', 'damaged', writeAndRemove, damage],
])('a file that was %s stays at the origin if the records of its new name are %s', async (_, __, change, harm) => {
  const { a, origin } = await afterLosingNewName(change, harm);
  expect(text(origin.peek('/old')?.data)).toBe('only copy');
  expect(await a.conflicts()).toMatchObject([{ path: '/old', reason: 'damaged' }]);
  await a.resolveConflict('/old', 'theirs');
  expect(await a.read('/old')).toBe('only copy');
});

test('a removal that was held for a lost record can be confirmed', async () => {
  const { a, origin } = await afterLosingNewName(writeAndRemove, damage);
  await a.resolveConflict('/old', 'mine');
  expect(await a.reintegrate()).toEqual({ conflicts: [] });
  expect(origin.paths()).toEqual(['/other']);
});
