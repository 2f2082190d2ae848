import { expect, test } from 'vitest';
import { group, NEVER, text } from './group.js';

/** A cache whose first write at the origin is `first`, after which the origin is unreachable. */
async function interrupted(first, options) {
  const world = group();
  const { origin } = world;
  const write = async (...args) => {
    await first(() => origin.write(...args));
    origin.reachable = false;
    throw new Error('connection reset');
  };
  await (await world.start('a', { origin: { ...origin, write }, ...options })).write('/new', 'mine');
  origin.reachable = false;
  return { origin, a: await world.start('a', options) };
}

const strict = { newFileInDoubt: 'conflict' };

test.each([
  ['its answer was lost', (write) => write()],
  ['its sender crashed', (write) => write().then(() => NEVER)],
])('a new file that someone removed is not made again, though %s', async (_, first) => {
  const { origin, a } = await interrupted(first, strict);
  await a.write('/new', 'mine, again');
  origin.drop('/new');
  origin.reachable = true;
  await a.reintegrate();
  expect(origin.paths()).toEqual([]);
  expect(await a.conflicts()).toMatchObject([{ path: '/new', reason: 'in-doubt', theirs: undefined }]);
  await a.resolveConflict('/new', 'mine');
  expect(text(origin.peek('/new').data)).toBe('mine, again');
});

test('a new file whose answer was lost is no conflict while it is there', async () => {
  const { origin, a } = await interrupted((write) => write(), strict);
  origin.reachable = true;
  expect(await a.reintegrate()).toEqual({ conflicts: [] });
  expect(origin.counts.writes).toBe(1);
});

test('a new file is not put in doubt by an outage that the cache had not noticed, or by a restart', async () => {
  const { origin, start } = group();
  const a = await start('a', strict);
  await a.list('/');
  origin.reachable = false;
  await a.write('/new', 'mine');
  const again = await start('a', strict);
  origin.reachable = true;
  expect(await again.reintegrate()).toEqual({ conflicts: [] });
  expect(origin.paths()).toEqual(['/new']);
});

test('an upload that broke off is sent again by default, and else waits for a decision', async () => {
  for (const [options, paths] of [
    [{}, ['/new']],
    [strict, []],
  ]) {
    const { origin, a } = await interrupted(() => undefined, options);
    origin.reachable = true;
    expect((await a.reintegrate()).conflicts).toHaveLength(1 - paths.length);
    expect(origin.paths()).toEqual(paths);
  }
});
