import { createOfflineCache } from 'covey-cache';
import { expect, test } from 'vitest';
import { faultyOrigin } from '../../src/testing/faulty-origin.js';
import { bytes, group, NEVER, text } from './group.js';

async function hoarded(files, originOptions = {}, wrap = (origin) => origin) {
  const origin = faultyOrigin({ files, ...originOptions });
  const world = group();
  const restart = () => world.start('a', { origin: wrap(origin) });
  const a = await restart();
  await a.hoard('/');
  const contents = () => Object.fromEntries(origin.paths().map((path) => [path, text(origin.peek(path).data)]));
  return { ...world, origin, a, contents, restart };
}

/** An origin whose every call takes 50 ms. */
function distant(origin, simulation) {
  const calls = ['stat', 'list', 'read', 'write', 'remove', 'treeId'].filter((name) => origin[name]);
  const delayed =
    (name) =>
    async (...args) => {
      await new Promise((resolve) => simulation.schedule(50, resolve));
      return origin[name](...args);
    };
  return { id: origin.id, ...Object.fromEntries(calls.map((name) => [name, delayed(name)])) };
}

const MOVES = {
  'a copy and a removal': async (a) => {
    await a.write('/target', 'only');
    await a.remove('/source');
  },
  'a copy that is written again after the removal': async (a) => {
    await a.write('/target', 'only');
    await a.remove('/source');
    await a.write('/target', 'only, edited');
  },
  'a chain of renames': async (a) => {
    for (const [from, to] of [
      ['/source', '/1'],
      ['/1', '/2'],
      ['/2', '/target'],
    ])
      await a.rename(from, to);
  },
  'a rotation, which uses the old name again': async (a) => {
    await a.rename('/source', '/target');
    await a.write('/source', 'next');
  },
};

test.each(
  Object.keys(MOVES).flatMap((name) => [
    [name, 'broken-off'],
    [name, 'refused'],
  ]),
)('after %s, the old file stays while the write is %s', async (name, how) => {
  const { a, origin, contents, restart, simulation } = await hoarded({ '/source': 'only' });
  origin.reachable = false;
  await MOVES[name](a);
  const heal = origin.failWrites(how, '/target');
  origin.reachable = true;
  const again = await restart();
  await simulation.run(5000);
  expect(contents()).toEqual({ '/source': 'only' });
  heal();
  if (how === 'refused') await again.resolveConflict('/target', 'mine');
  await again.reintegrate();
  expect(contents()['/target']).toMatch(/^only/);
  expect([contents()['/source'] === 'only', again.node.stats().changes]).toEqual([false, 0]);
});

test('a removal waits neither for a later write nor for the conflict of another file', async () => {
  const { a, origin, simulation } = await hoarded({ '/old': 'old', '/shared': 'base' });
  origin.reachable = false;
  await a.write('/shared', 'mine');
  await a.remove('/old');
  await a.write('/later', 'x');
  origin.put('/shared', 'theirs');
  origin.failWrites('broken-off', '/later');
  origin.reachable = true;
  await simulation.run(2000);
  expect(origin.paths()).toEqual(['/shared']);
});

test('changes that wait for each other in a circle are all sent', async () => {
  const { a, origin, contents } = await hoarded({ '/a': 'A', '/b': 'B', '/x': 'X' });
  origin.reachable = false;
  const moves = [
    ['/a', '/t'],
    ['/b', '/a'],
    ['/t', '/b'],
    ['/x', '/u'],
    ['/u', '/x/inside'],
  ];
  for (const [from, to] of moves) await a.rename(from, to);
  origin.reachable = true;
  expect(await a.reintegrate()).toEqual({ conflicts: [] });
  expect(contents()).toEqual({ '/a': 'B', '/b': 'A', '/x/inside': 'X' });
});

const SPELLINGS = [
  ['/report', '/Report'],
  ['/caf\u00e9', '/cafe\u0301'],
  ['/docs/a', '/Docs/a'],
];
const CIRCUMSTANCES = [true, false].flatMap((foldsNames) =>
  [true, false].map((reachable) => ({ foldsNames, reachable })),
);

test.each(CIRCUMSTANCES)('a change of spelling leaves one file: %o', async ({ foldsNames, reachable }) => {
  for (const [from, to] of SPELLINGS) {
    for (const way of ['rename', 'only', 'only, edited']) {
      const { a, origin, contents } = await hoarded({ [from]: 'only' }, { foldsNames });
      origin.reachable = reachable;
      await a.read(from);
      if (way === 'rename') await a.rename(from, to);
      else await a.write(to, way).then(() => a.remove(from));
      origin.reachable = true;
      // Until it hears of the removal, the cache cannot know that other content is meant to replace the old.
      if (foldsNames && reachable && way === 'only, edited') await a.resolveConflict(to, 'mine');
      expect(await a.reintegrate(), `${to} by ${way}`).toEqual({ conflicts: [] });
      expect(contents(), `${to} by ${way}`).toEqual({ [foldsNames ? from : to]: way === 'rename' ? 'only' : way });
      expect(await a.names('/')).toHaveLength(1);
    }
  }
});

test('a file that is being moved is not written over under another spelling before it has arrived', async () => {
  const { a, origin, contents, simulation } = await hoarded({ '/name': 'moved' }, { foldsNames: true });
  origin.reachable = false;
  await a.rename('/name', '/target');
  await a.write('/NAME', 'next');
  const heal = origin.failWrites('broken-off', '/target');
  origin.reachable = true;
  await simulation.run(2000);
  expect(contents()).toEqual({ '/name': 'moved' });
  heal();
  expect([await a.reintegrate(), contents()]).toEqual([{ conflicts: [] }, { '/NAME': 'next', '/target': 'moved' }]);
});

test('a change of spelling by way of a name that is then used again never removes the file', async () => {
  const { a, origin, contents } = await hoarded({ '/name': 'moved' }, { foldsNames: true });
  origin.reachable = false;
  await a.rename('/name', '/temporary');
  await a.rename('/temporary', '/NAME');
  await a.write('/temporary', 'next');
  origin.reachable = true;
  expect(await a.reintegrate()).toEqual({ conflicts: [] });
  expect([contents(), origin.counts.removes]).toEqual([{ '/name': 'moved', '/temporary': 'next' }, 0]);
});

test('a new file under the old spelling of a renamed one does not replace it', async () => {
  const { a, origin, contents } = await hoarded({ '/name': 'moved' }, { foldsNames: true });
  origin.reachable = false;
  await a.rename('/name', '/NAME');
  await a.write('/name', 'next');
  origin.reachable = true;
  const { conflicts } = await a.reintegrate();
  expect([contents()['/name'], ...conflicts.map(({ mine }) => text(mine))].sort()).toEqual(['moved', 'next']);
});

test('two new files that the origin takes for one are both kept', async () => {
  const { a, origin, contents } = await hoarded({}, { foldsNames: true });
  origin.reachable = false;
  await a.write('/name', 'first');
  await a.write('/NAME', 'second');
  origin.reachable = true;
  expect(await a.reintegrate()).toEqual({ conflicts: [{ path: '/NAME', mine: bytes('second') }] });
  expect(contents()).toEqual({ '/name': 'first' });
});

test('a directory is not renamed onto one that the origin spells otherwise', async () => {
  const { a } = await hoarded({ '/D/1': 'kept', '/e/1': 'other' }, { foldsNames: true });
  await a.read('/d/1');
  await expect(a.rename('/e', '/d')).rejects.toMatchObject({ code: 'CONFLICT' });
});

test('a directory that was read under two spellings is listed once', async () => {
  const { a, origin } = await hoarded({ '/d/1': 'x' }, { foldsNames: true });
  await a.list('/D');
  await a.read('/D/1');
  origin.reachable = false;
  expect([await a.names('/'), await a.names('/D')]).toEqual([['/d'], ['/D/1']]);
});

test('a new version with the same content is no conflict for a write or a removal', async () => {
  const { a, origin, contents } = await hoarded({ '/written': 'base', '/removed': 'gone' });
  origin.reachable = false;
  await a.write('/written', 'mine');
  await a.remove('/removed');
  for (const [path, content] of Object.entries(contents())) origin.put(path, content);
  origin.reachable = true;
  expect([await a.reintegrate(), contents()]).toEqual([{ conflicts: [] }, { '/written': 'mine' }]);
});

test.each([true, false])('1,000 files at 50 ms are sent in under 10 s (treeId: %s)', async (hasTreeId) => {
  const origin = faultyOrigin({ hasTreeId });
  const { simulation, start } = group({}, { record: false });
  const a = await start('a', { origin: distant(origin, simulation), leaseMs: 5000 });
  origin.reachable = false;
  await simulation.until(Promise.all(Array.from({ length: 1000 }, (_, n) => a.node.writeFile(`/d/${n}`, bytes('x')))));
  origin.reachable = true;
  const began = simulation.now;
  await a.reintegrate();
  expect(origin.paths()).toHaveLength(1000);
  expect(simulation.now - began).toBeLessThan(10_000);
});

test('uploads that share a slow link are given the time that they need together', async () => {
  const { origin, simulation, start } = group();
  const write = async (...args) => {
    // Eight files of 100 kB at 20 kB/s, which end at the same time.
    await new Promise((resolve) => simulation.schedule(40_000, resolve));
    args[2].signal.throwIfAborted();
    return origin.write(...args);
  };
  const a = await start('a', { origin: { ...origin, write } });
  origin.reachable = false;
  for (let n = 0; n < 8; n++) await a.write(`/${n}`, 'x'.repeat(100_000));
  origin.reachable = true;
  await a.reintegrate();
  expect(origin.paths()).toHaveLength(8);
});

test('close sends what it can, and tells of the rest', async () => {
  const origin = faultyOrigin();
  const { simulation, start } = group();
  const a = await start('a', { origin: distant(origin, simulation) });
  const stranded = [];
  a.node.on('stranded', ({ paths }) => stranded.push(...paths));
  origin.failWrites('broken-off', '/7');
  await simulation.until(Promise.all(Array.from({ length: 200 }, (_, n) => a.node.writeFile(`/${n}`, bytes('x')))));
  await a.close();
  expect([origin.paths().length, stranded]).toEqual([199, ['/7']]);
});

test('close gives up on an origin that hangs, and a loss that nobody listens for is an error', async () => {
  const { origin, simulation } = group();
  const { clock } = simulation.start('a').options;
  const errors = [];
  const cache = createOfflineCache({ clock, origin: { ...origin, write: () => NEVER } });
  cache.on('error', (error) => errors.push(error.message));
  await simulation.until(cache.writeFile('/f', bytes('x')));
  await simulation.until(cache.close(), 20_000);
  expect(errors).toEqual([expect.stringMatching(/"\/f"\. They are lost/)]);
});

test.each([1, 2])('500 files that were each removed and written again %i times go in parallel', async (passes) => {
  const paths = Array.from({ length: 500 }, (_, n) => `/d/${n}`);
  const origin = faultyOrigin({ files: Object.fromEntries(paths.map((path) => [path, `${path} 0`])) });
  const { simulation, start } = group({}, { record: false });
  const a = await start('a', { origin: distant(origin, simulation), leaseMs: 5000 });
  await a.hoard('/');
  origin.reachable = false;
  for (let pass = 1; pass <= passes; pass++) {
    for (const path of paths) await a.remove(path).then(() => a.write(path, `${path} ${pass}`));
  }
  origin.reachable = true;
  const began = simulation.now;
  await a.reintegrate();
  expect(paths.map((path) => text(origin.peek(path).data))).toEqual(paths.map((path) => `${path} ${passes}`));
  expect(simulation.now - began).toBeLessThan(5000);
});

test.each(Object.keys(MOVES))('%s onto a removed name arrives before the old name is written over', async (name) => {
  const { a, origin, contents, restart, simulation } = await hoarded({ '/source': 'only', '/target': 'old' });
  origin.reachable = false;
  await a.remove('/target');
  await MOVES[name](a);
  await a.write('/source', 'next');
  const heal = origin.failWrites('broken-off', '/target');
  const again = await restart();
  origin.reachable = true;
  await simulation.run(5000);
  expect(contents()['/source']).toBe('only');
  heal();
  await again.reintegrate();
  expect(contents()).toEqual({ '/source': 'next', '/target': expect.stringMatching(/^only/) });
});

test('two files that swap names, each by way of a third, are both sent', async () => {
  const { a, origin, contents } = await hoarded({ '/a': 'A', '/b': 'B' });
  origin.reachable = false;
  for (const [from, to] of ['at', 'bu', 'tb', 'ua']) await a.rename(`/${from}`, `/${to}`);
  origin.reachable = true;
  expect([await a.reintegrate(), contents()]).toEqual([{ conflicts: [] }, { '/a': 'B', '/b': 'A' }]);
});
