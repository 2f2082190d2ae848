import { chmodSync, readdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { createOfflineCache, createSessionServer, memoryNetwork } from 'covey-cache';
import { webdavOrigin } from 'covey-cache/http';
import { expect, onTestFinished, test } from 'vitest';
import { bytes, text } from '../miss-compensation/group.js';
import { startApache } from '../support/file-servers.js';
import { scratchFolder } from '../support/scratch.js';
import { writeTree } from '../support/trees.js';

async function serve(files) {
  const root = writeTree(scratchFolder(), files);
  // Apache may work as another user, and replaces a file by making a new one beside it.
  for (const path of Object.keys(files)) chmodSync(dirname(join(root, path)), 0o777);
  const server = await startApache(root);
  onTestFinished(() => server.stop());
  const open = () => webdavOrigin(`http://${server.host}:${server.port}/dav/`);
  return { root, server, open, onServer: (path) => readFileSync(join(root, path), 'utf8') };
}

test('offline caches over WebDAV share a file, reintegrate, and resolve a conflict', async () => {
  const { server, open, onServer } = await serve({ '/d/plan': 'noon', '/d/old': 'x' });
  const network = memoryNetwork();
  await using _session = createSessionServer({ transport: network.transport('s') });
  const member = (id) => createOfflineCache({ origin: open(), transport: network.transport(id), sessionServer: 's' });
  await using a = member('a');
  await using b = member('b');
  await a.hoard('/d');

  await server.halt();
  expect(text(await b.readFile('/d/plan'))).toBe('noon');
  await a.writeFile('/d/plan', bytes('from a'));
  await b.writeFile('/d/plan', bytes('from b'));
  await a.remove('/d/old');
  await b.writeFile('/d/new/file', bytes('made offline'));
  await expect(a.reintegrate()).rejects.toMatchObject({ code: 'UNAVAILABLE' });

  await server.restart('kept');
  const results = [await a.reintegrate(), await b.reintegrate()];
  expect(results.map(({ conflicts }) => conflicts.length).sort()).toEqual([0, 1]);
  const loser = results[0].conflicts.length > 0 ? a : b;
  const [{ mine, theirs }] = await loser.conflicts();
  expect([text(mine), text(theirs.data)].sort()).toEqual(['from a', 'from b']);
  expect(onServer('/d/plan')).toBe(text(theirs.data));
  expect(onServer('/d/new/file')).toBe('made offline');
  expect(() => onServer('/d/old')).toThrow(/ENOENT/);

  await loser.resolveConflict('/d/plan', bytes('merged'));
  expect(await loser.reintegrate()).toEqual({ conflicts: [] });
  for (const cache of [a, b]) expect(text(await cache.readFile('/d/plan'))).toBe('merged');
});

test('a write that WebDAV took, but whose answer was lost, is neither repeated nor a conflict', async () => {
  const { open, onServer } = await serve({ '/f': 'old' });
  const origin = open();
  let applied = 0;
  const write = async (...args) => {
    const info = await origin.write(...args);
    if (++applied === 1) throw new Error('connection reset');
    return info;
  };
  await using cache = createOfflineCache({ origin: { ...origin, write } });
  await cache.writeFile('/f', bytes('new'));
  await expect.poll(() => cache.reintegrate(), { timeout: 20_000 }).toEqual({ conflicts: [] });
  expect([onServer('/f'), applied]).toEqual(['new', 1]);
});

test('over WebDAV, a directory is renamed, and a removed one gives its name to a file', async () => {
  const { root, open, onServer } = await serve({
    '/top': 'x',
    '/d/1': 'one',
    '/build/deep/out': 'x',
    '/build/log': 'x',
  });
  await using cache = createOfflineCache({ origin: open() });
  await cache.rename('/d', '/e');
  await cache.remove('/build', { recursive: true });
  await cache.writeFile('/build', bytes('a script'));
  expect(await cache.reintegrate()).toEqual({ conflicts: [] });
  expect([onServer('/e/1'), onServer('/build')]).toEqual(['one', 'a script']);
  expect(readdirSync(root).filter((name) => name !== '.DAV')).toEqual(['build', 'e', 'top']);
});

test('over WebDAV, a name that is not UTF-8 fails a hoard and keeps its directory', async () => {
  const { root, open } = await serve({ '/top': 'x', '/d/1': 'one' });
  writeFileSync(Buffer.concat([Buffer.from(`${root}/d/caf`), Buffer.from([0xe9])]), 'Latin-1');
  const origin = open();
  await using cache = createOfflineCache({ origin });
  await expect(cache.hoard('/')).rejects.toMatchObject({ code: 'FORBIDDEN', leftOut: ['/d/caf%e9'] });
  await cache.remove('/d/1');
  await cache.reintegrate();
  await expect(origin.removeDirectory('/d')).rejects.toMatchObject({ code: 'CONFLICT' });
});

test('a WebDAV share that turns empty takes neither the hoard nor a new file', async () => {
  const { root, open, onServer } = await serve({ '/1': 'one', '/2': 'two' });
  const aside = scratchFolder();
  const move = (from, to) => ['1', '2'].map((name) => renameSync(join(from, name), join(to, name)));
  await using cache = createOfflineCache({ origin: open() }).on('error', () => {});
  await cache.hoard('/');
  move(root, aside);
  await cache.writeFile('/new', bytes('notes'));
  expect([text(await cache.readFile('/1')), readdirSync(root)]).toEqual(['one', []]);
  move(aside, root);
  expect([await cache.reintegrate(), onServer('/new')]).toEqual([{ conflicts: [] }, 'notes']);
});
