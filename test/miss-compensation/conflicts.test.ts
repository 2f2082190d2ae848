import { CoveyError } from 'covey-cache';
import { expect, test } from 'vitest';
import { bytes, group, keysOf, text } from './group.js';

async function conflicted(mine = (a) => a.write('/f', 'mine'), theirs = (origin) => origin.put('/f', 'theirs')) {
  const world = group({ '/f': 'base' });
  const first = await world.start('a');
  await first.read('/f');
  world.origin.reachable = false;
  await mine(first);
  theirs(world.origin);
  world.origin.reachable = true;
  const { conflicts } = await first.reintegrate();
  return { ...world, conflicts, a: await world.start('a') };
}

test('both versions are kept, through a restart and without the origin', async () => {
  const { a, origin, conflicts } = await conflicted();
  expect(conflicts).toEqual([{ path: '/f', mine: bytes('mine') }]);
  origin.reachable = false;
  expect(await a.conflicts()).toEqual([
    { path: '/f', reason: 'changed', mine: bytes('mine'), theirs: origin.peek('/f') },
  ]);
  expect(await a.read('/f')).toBe('mine');
});

test.each([
  ['mine', 'mine'],
  ['theirs', 'theirs'],
  [bytes('merged'), 'merged'],
])('resolution %#', async (keep, expected) => {
  const { a, origin } = await conflicted();
  await a.resolveConflict('/f', keep);
  expect(await a.reintegrate()).toEqual({ conflicts: [] });
  expect([await a.read('/f'), text(origin.peek('/f').data)]).toEqual([expected, expected]);
  expect(await keysOf(a.store, 'offline/blob/')).toHaveLength(1);
  await expect(a.resolveConflict('/f', keep)).rejects.toMatchObject({ code: 'NOT_FOUND' });
});

test('a resolution replaces only the version that was shown', async () => {
  const { a, origin } = await conflicted();
  origin.put('/f', 'third');
  await a.resolveConflict('/f', 'mine');
  expect(await a.conflicts()).toMatchObject([{ theirs: { data: bytes('third') } }]);
});

test('a removal conflicts with an edit, either way round, but like changes agree', async () => {
  const [remove, drop] = [(a) => a.remove('/f'), (origin) => origin.drop('/f')];
  expect((await conflicted(remove)).conflicts).toEqual([{ path: '/f', mine: undefined }]);
  expect((await conflicted(undefined, drop)).conflicts).toEqual([{ path: '/f', mine: bytes('mine') }]);
  expect((await conflicted(remove, drop)).conflicts).toEqual([]);
  expect((await conflicted((a) => a.write('/f', 'theirs'))).conflicts).toEqual([]);
});

test('a write builds on what was read, not on what a hoard walk fetched since', async () => {
  const { origin, start, simulation } = group({ '/f': 'read' });
  const a = await start('a', { hoardWalkMs: 100 });
  await a.hoard('/');
  await a.read('/f');
  origin.put('/f', 'unseen');
  await simulation.run(200);
  await a.write('/f', 'mine');
  expect(await a.conflicts()).toMatchObject([{ theirs: { data: bytes('unseen') } }]);
});

test('a change that the origin forbids, or that the store has damaged, is kept as a conflict', async () => {
  const { origin, start } = group();
  const write = () => Promise.reject(new CoveyError('FORBIDDEN', 'no.'));
  const a = await start('a', { origin: { ...origin, write } });
  origin.reachable = false;
  await a.write('/damaged', 'x');
  for (const key of await keysOf(a.store, 'offline/blob/')) await a.store.delete(key);
  await a.write('/forbidden', 'y');
  await expect(a.read('/damaged')).rejects.toMatchObject({ code: 'CORRUPT' });
  origin.reachable = true;
  await a.reintegrate();
  expect((await a.conflicts()).map(({ reason }) => reason)).toEqual(['damaged', 'refused']);
});
