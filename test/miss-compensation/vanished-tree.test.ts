import { expect, test } from 'vitest';
import { faultyOrigin } from '../../src/testing/faulty-origin.js';
import { faultyStore } from '../../src/testing/faulty-store.js';
import { group, text } from './group.js';

const FILES = { '/d/map': 'map', '/edited': 'base', '/removed': 'x' };

async function mounted(hasTreeId, files = FILES, wrap = (origin) => origin) {
  const origin = faultyOrigin({ files, hasTreeId });
  const world = group();
  const store = faultyStore();
  const restart = (more) => world.start('a', { origin: wrap(origin), store, hoardWalkMs: 100, ...more });
  const a = await restart();
  await a.hoard('/');
  return { ...world, origin, a, restart };
}

test.each([true, false])('an empty mount point takes no copy and no change (treeId: %s)', async (hasTreeId) => {
  const { origin, restart, simulation } = await mounted(hasTreeId);
  origin.vanished = true;
  await simulation.run(500);
  const a = await restart();
  expect([await a.read('/d/map'), await a.names('/d')]).toEqual(['map', ['/d/map']]);
  await a.write('/new', 'notes');
  await a.write('/edited', 'mine');
  await a.remove('/removed');
  await expect(a.reintegrate()).rejects.toThrow(/not mounted/);
  expect([await origin.list('/'), a.errors.length]).toEqual([[], 1]);
  origin.vanished = false;
  expect(await a.reintegrate()).toEqual({ conflicts: [] });
  expect([origin.paths(), text(origin.peek('/edited').data)]).toEqual([['/d/map', '/edited', '/new'], 'mine']);
});

test.each([true, false])('a new file that lands in the mount point is sent again (treeId: %s)', async (hasTreeId) => {
  let unmounts = 1;
  const { a, origin } = await mounted(hasTreeId, FILES, (origin) => ({
    ...origin,
    write(...args) {
      if (unmounts-- > 0) origin.vanished = true;
      return origin.write(...args);
    },
  }));
  await a.write('/d/new', 'notes');
  await expect(a.reintegrate()).rejects.toThrow(/not mounted/);
  origin.vanished = false;
  await a.reintegrate();
  expect(text(origin.peek('/d/new').data)).toBe('notes');
});

test('a mount point is not taken for the tree because the share comes back during the look', async () => {
  let mounts = 0;
  const { a, origin } = await mounted(true, FILES, (origin) => ({
    ...origin,
    async treeId() {
      const treeId = await origin.treeId();
      if (mounts-- > 0) origin.vanished = false;
      return treeId;
    },
  }));
  [mounts, origin.vanished] = [1, true];
  expect(await a.read('/d/map')).toBe('map');
  origin.vanished = true;
  expect(await a.read('/d/map')).toBe('map');
});

test('a tree that was emptied is believed if its treeId is the same, or by vanishedTree', async () => {
  for (const hasTreeId of [true, false]) {
    const { a, origin, restart } = await mounted(hasTreeId);
    for (const path of origin.paths()) origin.drop(path);
    expect(await a.read('/d/map')).toBe(hasTreeId ? undefined : 'map');
    expect(await (await restart({ vanishedTree: 'removed' })).read('/d/map')).toBeUndefined();
  }
});

test('a cache that empties the tree itself goes on', async () => {
  const { a, origin } = await mounted(false);
  for (const path of ['/d', '/edited', '/removed']) await a.remove(path, { recursive: true });
  await a.write('/new', 'x');
  expect([origin.paths(), a.errors]).toEqual([['/new'], []]);
});

test('the same files under another treeId are the tree', async () => {
  const { origin, restart } = await mounted(true);
  const a = await restart({ origin: { ...origin, treeId: async () => 'restored' } });
  origin.drop('/removed');
  expect([await a.read('/removed'), a.errors]).toEqual([undefined, []]);
});
