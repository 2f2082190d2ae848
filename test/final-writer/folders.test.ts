import { faultyStore } from 'covey-cache/testing';
import { expect, test } from 'vitest';
import { bytes, Sites } from './sites.js';

const PATHS = ['/d/a', '/d/e/b', '/dd', '/f'];

/** Each file holds its own first path. */
async function withTree(options) {
  const sites = await Sites.ready(['a1', 'a2'], options);
  for (const path of PATHS) await sites.write('a1', path, path);
  return sites;
}

const readAll = async (sites, paths) => {
  const contents = [];
  for (const path of paths) contents.push(await sites.read('a2', path));
  return contents;
};

test('stat shows what list would, and moves no content', async () => {
  const sites = await withTree();
  const { a2 } = sites.nodes;
  const stats = await sites.until(Promise.all(['/d', '/dd', '/f'].map((path) => a2.stat(path))));
  expect(stats).toEqual(await sites.until(a2.list('/')));
  expect(await sites.until(a2.stat('/'))).toMatchObject({ kind: 'directory' });
  expect([await sites.until(a2.stat('/d/none')), a2.stats().files]).toEqual([undefined, 0]);
});

test.each(['latest-close', 'serial'])(
  '%s: rename moves a file over another, or a whole directory',
  async (ordering) => {
    const sites = await withTree({ server: { ordering } });
    const { a2 } = sites.nodes;
    expect(await sites.until(a2.rename('/f', '/dd'))).toMatchObject({ outcome: 'committed' });
    expect(await sites.until(a2.rename('/d', '/new/D'))).toMatchObject({ outcome: 'committed' });
    expect(await sites.until(a2.rename('/dd', '/dd'))).toEqual({ outcome: 'unchanged' });
    expect(await readAll(sites, [...PATHS, '/new/D/a', '/new/D/e/b'])).toEqual([
      undefined,
      undefined,
      '/f',
      undefined,
      '/d/a',
      '/d/e/b',
    ]);
    expect(sites.events).toEqual([]);
  },
);

test.each([
  ['/none', '/x', /^NOT_FOUND/],
  ['/f', '/d', /^CONFLICT.*"\/d" is a directory/],
  ['/d', '/f', /^CONFLICT.*"\/f" is a file/],
  ['/d', '/f/x/y', /^CONFLICT.*"\/f" is a file/],
  ['/d', '/d/e/x', /^INVALID_ARGUMENT: to must be outside/],
  ['/', '/x', /^INVALID_ARGUMENT: from/],
  ['/f', 'x', /^INVALID_ARGUMENT: to/],
  ['/d', `${'/x'.repeat(2047)}`, /^TOO_LARGE/],
])('rename of %s is refused, and changes nothing: %#', async (from, to, error) => {
  const sites = await withTree();
  await expect(sites.until(sites.nodes.a2.rename(from, to))).rejects.toThrow(error);
  expect(await readAll(sites, PATHS)).toEqual(PATHS);
});

test('a file whose new name cannot be saved keeps its old one', async () => {
  const sites = await withTree();
  await expect(
    sites.until(sites.start('a2', { store: faultyStore({ capacityBytes: 0 }) }).rename('/f', '/g')),
  ).rejects.toThrow(/disk is full/);
  expect(await readAll(sites, ['/f', '/g'])).toEqual(['/f', undefined]);
});

test('a file that nobody can supply does not keep the rest of its directory from moving', async () => {
  const sites = await Sites.ready(['a1', 'a2']);
  for (let n = 0; n < 70; n++) await sites.write('a2', 'sound', `/d/m${n}`);
  for (const path of ['/d/a', '/d/z']) await sites.write('a1', 'away', path);
  sites.simulation.crash('a1');
  await expect(sites.until(sites.nodes.a2.rename('/d', '/e'))).rejects.toThrow(/^UNAVAILABLE.*"\/d\/[az]"/);
  expect(await sites.until(sites.nodes.a2.list('/d'))).toMatchObject([{ path: '/d/a' }, { path: '/d/z' }]);
  expect(await sites.until(sites.nodes.a2.list('/e'))).toHaveLength(70);
});

test('an edit of the old name during a rename stays', async () => {
  const sites = await withTree();
  const store = faultyStore();
  sites.start('a2', { store });
  await sites.read('a2');
  store.hang(['write']);
  const renaming = sites.nodes.a2.rename('/f', '/g');
  await sites.simulation.run(100);
  await sites.until(sites.nodes.a1.writeFile('/f', bytes('edited')));
  store.resume();
  expect(await sites.until(renaming)).toMatchObject({ outcome: 'superseded' });
  expect(await readAll(sites, ['/f', '/g'])).toEqual(['edited', '/f']);
});

test('remove takes a directory only with recursive, and needs none of its content', async () => {
  const sites = await withTree();
  const { a2 } = sites.nodes;
  sites.simulation.crash('a1');
  expect(await sites.until(a2.remove('/d'))).toEqual({ outcome: 'unchanged' });
  expect(await sites.until(a2.remove('/d', { recursive: true }))).toMatchObject({ outcome: 'committed' });
  expect(await sites.until(a2.remove('/d', { recursive: true }))).toEqual({ outcome: 'unchanged' });
  expect(await sites.until(a2.list('/'))).toMatchObject([{ path: '/dd' }, { path: '/f' }]);
  await expect(a2.remove('/', { recursive: true })).rejects.toThrow(/^INVALID_ARGUMENT: path/);
  await expect(a2.remove('/d', { recursive: 1 })).rejects.toThrow(/^INVALID_ARGUMENT: recursive/);
});
