import { expect, test } from 'vitest';
import { faultyOrigin } from '../../src/testing/faulty-origin.js';
import { bytes, group, text } from './group.js';

const TREE = { '/d/1': 'one', '/d/e/2': 'two', '/f': 'file' };

/** A cache that has hoarded `files` and then lost the origin. */
async function offline(files = TREE) {
  const origin = faultyOrigin({ files });
  const world = group();
  const a = await world.start('a', { origin });
  await a.hoard('/');
  origin.reachable = false;
  const contents = () => Object.fromEntries(origin.paths().map((path) => [path, text(origin.peek(path).data)]));
  return { ...world, origin, a, contents, restart: () => world.start('a', { origin }) };
}

test('stat gives what list gives, with or without the origin, and fetches nothing', async () => {
  const { origin, start } = group(TREE);
  const a = await start('a');
  expect([await a.stat('/f'), await a.stat('/nothing')]).toEqual([origin.peek('/f').info, undefined]);
  expect([(await a.stat('/d')).kind, (await a.stat('/')).kind, origin.counts.reads]).toEqual([
    'directory',
    'directory',
    0,
  ]);
  origin.reachable = false;
  const again = await start('a');
  expect([(await again.stat('/f')).size, (await again.stat('/d')).kind]).toEqual([4, 'directory']);
  await expect(again.stat('/d/1')).rejects.toMatchObject({ code: 'UNAVAILABLE' });
  await again.write('/new/file', 'abc');
  await again.remove('/f');
  expect(await again.stat('/new/file')).toEqual((await again.list('/new', { partial: true }))[0]);
  expect([(await again.stat('/new')).kind, await again.stat('/f')]).toEqual(['directory', undefined]);
});

test('a stat that outdates a hoarded copy has it fetched again', async () => {
  const { origin, start, simulation } = group(TREE);
  const a = await start('a');
  await a.hoard('/');
  origin.put('/f', 'newer');
  await a.stat('/f');
  await simulation.run(1);
  origin.reachable = false;
  expect(await a.read('/f')).toBe('newer');
});

test('a directory is renamed offline, and arrives after a restart', async () => {
  const { a, origin, contents, restart } = await offline();
  await a.rename('/d', '/moved/d');
  await a.rename('/f', '/moved/d/1');
  expect([await a.names('/'), await a.stat('/d')]).toEqual([['/moved'], undefined]);
  const again = await restart();
  origin.reachable = true;
  expect(await again.reintegrate()).toEqual({ conflicts: [] });
  expect(contents()).toEqual({ '/moved/d/1': 'file', '/moved/d/e/2': 'two' });
  origin.reachable = false;
  expect(await again.names('/')).toEqual(['/moved']);
});

test('a connected cache renames a directory that is larger than maxBytes', async () => {
  const { origin, start } = group(Object.fromEntries(Array.from({ length: 100 }, (_, n) => [`/d/${n}`, 'x'])));
  await (await start('a', { maxBytes: 40 })).rename('/d', '/e');
  expect(origin.paths().filter((path) => path.startsWith('/e/'))).toHaveLength(100);
  expect(origin.paths()).toHaveLength(100);
});

test.each([
  ['/nothing', '/x', 'NOT_FOUND'],
  ['/f', '/d', 'CONFLICT'],
  ['/d', '/f', 'CONFLICT'],
  ['/d/e', '/d', 'CONFLICT'],
  ['/d/1', '/f/below', 'CONFLICT'],
  ['/d', '/d/below', 'INVALID_ARGUMENT'],
  ['/f', '/', 'INVALID_ARGUMENT'],
])('renaming %s to %s is refused and changes nothing', async (from, to, code) => {
  const { a } = await offline();
  await expect(a.rename(from, to)).rejects.toMatchObject({ code });
  expect(a.node.stats().changes).toBe(0);
});

test('a directory with a file that cannot be had is not split', async () => {
  const { origin, start } = group({ '/d/1': 'one', '/d/2': 'two' });
  const a = await start('a');
  await a.list('/d');
  await a.read('/d/1');
  origin.reachable = false;
  await expect(a.rename('/d', '/e')).rejects.toMatchObject({ code: 'UNAVAILABLE' });
  expect(a.node.stats().changes).toBe(0);
});

test('an edit of the old name is not destroyed by a rename', async () => {
  const { a, origin, contents } = await offline();
  await a.rename('/f', '/g');
  origin.put('/f', 'edited');
  origin.reachable = true;
  expect(await a.reintegrate()).toEqual({ conflicts: [{ path: '/f', mine: undefined }] });
  expect(contents()).toMatchObject({ '/f': 'edited', '/g': 'file' });
});

test('if the new name is taken the old one stays, also once the other file is chosen', async () => {
  const { a, origin, contents } = await offline();
  await a.rename('/f', '/g');
  origin.put('/g', 'theirs');
  origin.reachable = true;
  expect(await a.reintegrate()).toEqual({ conflicts: [{ path: '/g', mine: bytes('file') }] });
  await a.resolveConflict('/g', 'theirs');
  await a.reintegrate();
  expect(contents()).toMatchObject({ '/f': 'file', '/g': 'theirs' });
});

test('a recursive removal takes what was known, and leaves what someone has added', async () => {
  const { a, origin } = await offline();
  await expect(a.remove('/d')).rejects.toThrow(/recursive: true/);
  await expect(a.remove('/d', { recursive: 'yes' })).rejects.toMatchObject({ code: 'INVALID_ARGUMENT' });
  for (const path of ['/d', '/f', '/nothing']) await a.remove(path, { recursive: true });
  expect(await a.names('/')).toEqual([]);
  await expect(a.list('/d/e')).rejects.toMatchObject({ code: 'NOT_FOUND' });
  origin.put('/d/added', 'x');
  origin.reachable = true;
  expect(await a.reintegrate()).toEqual({ conflicts: [] });
  expect([origin.paths(), await a.names('/d')]).toEqual([['/d/added'], ['/d/added']]);
});

test('a rename with a conflict at both names has each resolved on its own', async () => {
  const { a, origin, contents } = await offline();
  await a.rename('/f', '/g');
  origin.put('/f', 'edited');
  origin.reachable = true;
  await a.reintegrate();
  origin.put('/g', 'theirs');
  await a.write('/g', 'mine');
  for (const path of ['/g', '/f']) await a.resolveConflict(path, 'theirs');
  expect(contents()).toMatchObject({ '/f': 'edited', '/g': 'theirs' });
});
