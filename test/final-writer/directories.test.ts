import { expect, test } from 'vitest';
import { bytes, Sites, text } from './sites.js';

test('creations and removals reach the listings and listeners of every site', async () => {
  const sites = await Sites.ready(['a1', 'b1', 'c1']);
  const changes = [];
  sites.nodes.c1.on('change', ({ path, removed }) => changes.push([path, removed]));
  await sites.write('a1', 'one', '/d/e/f');
  const { version } = await sites.until(sites.nodes.b1.writeFile('/d/empty', bytes('')));
  await sites.settle();
  expect(await sites.until(sites.nodes.c1.list('/d'))).toMatchObject([
    { path: '/d/e', kind: 'directory' },
    { path: '/d/empty', kind: 'file', size: 0, version },
  ]);
  expect(await sites.read('c1', '/d/empty')).toBe('');
  expect(await sites.until(sites.nodes.b1.remove('/d/e/f'))).toMatchObject({ outcome: 'committed' });
  expect(await sites.until(sites.nodes.b1.remove('/d/e/f'))).toEqual({ outcome: 'unchanged' });
  await sites.settle();
  expect(await sites.read('a1', '/d/e/f')).toBeUndefined();
  expect(await sites.until(sites.nodes.a1.list('/d'))).toHaveLength(1);
  expect(changes).toEqual([
    ['/d/empty', false],
    ['/d/e/f', false],
    ['/d/e/f', true],
  ]);
});

test('more files than fit in a message are spread, listed and fetched', async () => {
  const sites = await Sites.ready(['a1', 'b1']);
  const paths = Array.from({ length: 300 }, (_, n) => `/${n}`).sort();
  await sites.until(Promise.all(paths.map((path) => sites.nodes.a1.writeFile(path, bytes(path)))));
  await sites.settle();
  expect((await sites.until(sites.nodes.b1.list('/'))).map(({ path }) => path)).toEqual(paths);
  expect((await sites.until(Promise.all(paths.map((path) => sites.nodes.b1.readFile(path))))).map(text)).toEqual(paths);
});
