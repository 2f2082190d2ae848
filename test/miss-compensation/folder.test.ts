import {
  chmodSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { createOfflineCache, memoryStore } from 'covey-cache';
import { folderOrigin } from 'covey-cache/node';
import { expect, test } from 'vitest';
import { scratchFolder } from '../support/scratch.js';
import { writeTree } from '../support/trees.js';
import { bytes, text } from './group.js';

function share(files) {
  const root = join(scratchFolder(), 'share');
  mkdirSync(root);
  writeTree(root, files);
  const store = memoryStore();
  const open = () => createOfflineCache({ origin: folderOrigin(root), store }).on('error', () => {});
  return { root, open, away: `${root}-away` };
}

test('a mount point is told from the share after a restart, even with a file in it', async () => {
  const { root, open, away } = share({ '/map': 'map' });
  await using before = open();
  await before.hoard('/');
  await before.close();
  renameSync(root, away);
  mkdirSync(root);
  writeFileSync(join(root, 'NOT-MOUNTED'), '');
  await using cache = open();
  await cache.writeFile('/notes', bytes('notes'));
  expect([text(await cache.readFile('/map')), readdirSync(root)]).toEqual(['map', ['NOT-MOUNTED']]);
  rmSync(root, { recursive: true });
  renameSync(away, root);
  await cache.reintegrate();
  expect(readdirSync(root)).toEqual(['map', 'notes']);
});

test('directories go with a recursive removal and a rename, and an emptied one makes way for a file', async () => {
  const { root, open } = share({ '/removed/deep/1': 'x', '/renamed/1': 'x', '/emptied/deep/1': 'x' });
  mkdirSync(join(root, 'removed', 'empty'));
  await using cache = open();
  await cache.remove('/removed', { recursive: true });
  await cache.rename('/renamed', '/new');
  await cache.remove('/emptied/deep/1');
  await cache.reintegrate();
  await cache.writeFile('/emptied', bytes('a file'));
  expect(await cache.reintegrate()).toEqual({ conflicts: [] });
  expect([readdirSync(root), readFileSync(join(root, 'emptied'), 'utf8')]).toEqual([['emptied', 'new'], 'a file']);
});

test('a recursive removal does not follow a link, and a rename onto a link loses nothing', async () => {
  const { root, open } = share({ '/real/1': 'only', '/d/2': 'x' });
  symlinkSync('../real', join(root, 'd', 'link'));
  await using cache = open();
  for (const path of ['/d', '/d/link']) {
    await expect(cache.remove(path, { recursive: true })).rejects.toThrow(/"\/d\/link" is a symbolic link/);
  }
  await cache.rename('/real/1', '/d/link/1');
  await cache.reintegrate();
  expect([readdirSync(join(root, 'd')), readdirSync(join(root, 'real'))]).toEqual([['2', 'link'], ['1']]);
});

test('a chmod is no conflict for changes that were logged before a restart', async () => {
  const { root, open, away } = share({ '/written': 'base', '/removed': 'x' });
  await using before = open();
  await before.hoard('/');
  renameSync(root, away);
  await before.writeFile('/written', bytes('mine'));
  await before.remove('/removed');
  await before.close();
  for (const name of readdirSync(away)) chmodSync(join(away, name), 0o600);
  renameSync(away, root);
  await using cache = open();
  expect([await cache.reintegrate(), readdirSync(root)]).toEqual([{ conflicts: [] }, ['written']]);
});

test.runIf(process.platform === 'linux')('a name that is not UTF-8 is not left out in silence', async () => {
  const { root, open } = share({ '/d/sound\ufffd': 'x' });
  writeFileSync(Buffer.concat([Buffer.from(`${root}/d/caf`), Buffer.from([0xe9])]), 'Latin-1');
  await using cache = open();
  const leftOut = ['/d/caf\ufffd'];
  await expect(cache.hoard('/')).rejects.toMatchObject({ leftOut });
  await expect(cache.rename('/d', '/e')).rejects.toMatchObject({ leftOut });
  expect(cache.stats()).toMatchObject({ files: 1, changes: 0 });
});
