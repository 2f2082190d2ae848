import { execFileSync } from 'node:child_process';
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createOfflineCache } from 'covey-cache';
import { diskStore } from 'covey-cache/node';
import { afterEach, expect, test, vi } from 'vitest';
import { run } from '../../src/cli/bundle/index.js';
import { memoryOrigin } from '../../src/testing/memory-origin.js';
import { bytes, text } from '../miss-compensation/group.js';
import { compiled } from '../support/bundle.js';
import { scratchFolder } from '../support/scratch.js';

afterEach(() => vi.restoreAllMocks());

async function covey(...args) {
  const lines = [];
  for (const stream of ['log', 'error']) vi.spyOn(console, stream).mockImplementation((line) => lines.push(line));
  expect(await run(args)).toBe(0);
  return lines;
}

async function prepare() {
  const folder = scratchFolder();
  const origin = memoryOrigin({ files: { '/d/1': 'one', '/d/2': 'two', '/d/odd\nname': 'x' } });
  const [from, to, file] = ['from', 'to', 'b.tar'].map((name) => join(folder, name));
  await using store = await diskStore(from);
  await using cache = createOfflineCache({ origin, store });
  await cache.hoard('/d');
  origin.reachable = false;
  await cache.writeFile('/d/2', bytes('changed'));
  return { folder, origin, from, to, file };
}

test('export, list and import carry files between stores, and leave a logged change alone', async () => {
  const { origin, from, to, file } = await prepare();
  const exported = await covey('export', '--store', from, '--out', file, '/d');
  expect(exported).toEqual(['Passed over /d/2: it has a local change.', 'Exported 2 files, 4 bytes.']);
  expect(await covey('list', file)).toEqual(['2 files, 4 bytes, from memory', '3\t/d/1', '1\t/d/odd\\x0aname']);
  expect(await covey('import', '--store', to, file)).toEqual(['Imported 2 of 2 files.']);
  for (const [folder, path, content] of [
    [to, '/d/1', 'one'],
    [from, '/d/2', 'changed'],
  ]) {
    await using store = await diskStore(folder);
    await using cache = createOfflineCache({ origin, store });
    expect(text(await cache.readFile(path))).toBe(content);
  }
});

test('the command works through a pipe', async () => {
  const { from, to } = await prepare();
  const cli = (args, input) =>
    execFileSync(process.execPath, [compiled('src/cli/main.ts'), 'bundle', '-q', ...args], { input });
  cli(['import', '--store', to, '-'], cli(['export', '--store', from, '--out', '-', '/d/1']));
  expect(await covey('export', '--store', to, '--out', join(to, 'again.tar'), '/d/1')).toEqual([
    'Exported 1 file, 3 bytes.',
  ]);
});

test('mistakes are named, and spoil nothing', async () => {
  const { folder, from, to, file } = await prepare();
  await covey('export', '--store', from, '--out', file, '/d');
  const [whole, cut] = [readFileSync(file), join(folder, 'cut.tar')];
  writeFileSync(cut, whole.subarray(0, -1));
  const mistakes = [
    [[], /takes export, import or list/],
    [['export', '--store', from, '/d'], /needs --out/],
    [['export', '--store', to, '--out', file, '/d'], /holds no offline cache/],
    [['export', '--store', from, '--out', file, '/unknown'], /UNAVAILABLE/],
    [['export', '--store', from, '--out', join(to, 'b.tar'), '/d'], /there is no folder .*to".*--out/],
    [['export', '--store', from, '--out', from, '/d'], /is a folder.*--out/],
    [['export', '--store', from, '--out', file, 'd'], /PATH must be absolute/],
    [['list', '--store', from, file], /has no option --store/],
    [['list', join(folder, 'none')], /there is no file/],
    [['list', cut], /CORRUPT.*cut short/],
    [['import', '--store', from, '--max-bytes', '1GB', file], /number of bytes/],
  ];
  for (const [args, message] of mistakes) await expect(run(args)).rejects.toThrow(message);
  expect([existsSync(to), readFileSync(file).equals(whole)]).toEqual([false, true]);
  expect(readdirSync(folder).sort()).toEqual(['b.tar', 'cut.tar', 'from']);
  await expect(run(['import', '--store', to, cut])).rejects.toThrow(/CORRUPT/);
  await expect(run(['import', '--store', to, '--max-bytes', '3', file])).rejects.toThrow(/TOO_LARGE/);
});

test('a failed import does not tie a new store to the origin of its bundle', async () => {
  const { from, to, file } = await prepare();
  await covey('export', '--store', from, '--out', file, '/d');
  await expect(run(['import', '--store', to, '--max-bytes', '3', file])).rejects.toThrow(/TOO_LARGE/);
  await using store = await diskStore(to);
  await using cache = createOfflineCache({ origin: memoryOrigin({ id: 'other' }), store });
  expect(await cache.list('/')).toEqual([]);
});
