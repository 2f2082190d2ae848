import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { folderOrigin } from '../../../src/adapters/origins/folder/index.js';
import { StagedChange } from '../../../src/adapters/origins/folder/staged-change.js';
import { collectBytes } from '../../../src/core/bytes.js';
import { memoryOrigin } from '../../../src/testing/memory-origin.js';
import { scratchFolder, startChild } from '../../support/scratch.js';

const create = { ifVersion: null };
const text = (content) => Buffer.from(content);
const textOf = async (file) => Buffer.from(await collectBytes((await file).body)).toString();
const pathsOf = async (origin, path) => (await origin.list(path)).map((info) => info.path);
const fails = (call, code) => expect(call).rejects.toMatchObject({ code });

describe.each([
  ['memoryOrigin', () => memoryOrigin({ chunkBytes: 2 })],
  ['folderOrigin', () => folderOrigin(scratchFolder())],
])('%s', (_, open) => {
  test('a write creates parents, and every method then reports the same file', async () => {
    const origin = open();
    const info = await origin.write('/a/b/é %#\n.txt', text('hello'), create);
    expect(info).toMatchObject({ path: '/a/b/é %#\n.txt', kind: 'file', size: 5 });
    expect(await origin.stat(info.path)).toEqual(info);
    expect(await origin.list('/a/b')).toEqual([info]);
    expect(await origin.list('/')).toMatchObject([{ path: '/a', kind: 'directory' }]);
    const file = await origin.read(info.path, { start: 1, end: 4 });
    expect([file.info, await textOf(file)]).toEqual([info, 'ell']);
    expect(await textOf(origin.read(info.path, { start: 9 }))).toBe('');
  });

  test('what is not there is an answer', async () => {
    const origin = open();
    await origin.write('/d/f', text(''), create);
    for (const path of ['/none', '/d/f/below']) expect(await origin.stat(path)).toBeUndefined();
    for (const path of ['/none', '/d', '/']) expect(await origin.read(path)).toBeUndefined();
    for (const path of ['/none', '/d/f']) await fails(origin.list(path), 'NOT_FOUND');
  });

  test('a change needs the current version, and no version comes twice', async () => {
    const origin = open();
    const first = await origin.write('/d/f', text('1'), create);
    const second = await origin.write('/d/f', text('2'), { ifVersion: first.version });
    await fails(origin.write('/d/f', text('3'), create), 'CONFLICT');
    await fails(origin.write('/d/f', text('3'), { ifVersion: first.version }), 'CONFLICT');
    await fails(origin.remove('/d/f', { ifVersion: first.version }), 'CONFLICT');
    for (const path of ['/', '/d', '/d/f/below']) await fails(origin.write(path, text('3'), create), 'CONFLICT');
    await fails(origin.write('/new/f', text('3'), { ifVersion: first.version }), 'CONFLICT');
    expect(await pathsOf(origin, '/')).toEqual(['/d']);
    await origin.remove('/d/f', { ifVersion: second.version });
    await fails(origin.remove('/d/f', { ifVersion: second.version }), 'CONFLICT');
    const third = await origin.write('/d/f', text('1'), create);
    expect(new Set([first.version, second.version, third.version]).size).toBe(3);
  });

  test('of writes that race, one succeeds', async () => {
    const origin = open();
    const results = await Promise.allSettled(['0', '1', '2', '3'].map((n) => origin.write('/x/y/f', text(n), create)));
    expect(results.filter(({ reason }) => reason?.code === 'CONFLICT')).toHaveLength(3);
    expect(await textOf(origin.read('/x/y/f'))).toBe(String(results.findIndex(({ value }) => value)));
  });

  test('a bad path or an aborted signal rejects', async () => {
    const origin = open();
    await fails(origin.read('/../x'), 'INVALID_ARGUMENT');
    await fails(origin.write('x', text(''), create), 'INVALID_ARGUMENT');
    await expect(origin.write('/x', text(''), { ...create, signal: AbortSignal.abort('why') })).rejects.toBe('why');
    expect(await origin.list('/')).toEqual([]);
  });
});

test('memoryOrigin counts what is read, and can drop out in the middle of a body', async () => {
  const origin = memoryOrigin({ files: { '/f': 'abcdef' }, chunkBytes: 2 });
  const body = (await origin.read('/f')).body[Symbol.asyncIterator]();
  await body.next();
  origin.reachable = false;
  await fails(body.next(), 'UNAVAILABLE');
  await fails(origin.stat('/f'), 'UNAVAILABLE');
  expect(origin.counts).toMatchObject({ reads: 1, bytesRead: 2, stats: 0 });
});

describe('folderOrigin', () => {
  function setUp() {
    const outer = scratchFolder();
    const root = join(outer, 'root');
    fs.mkdirSync(root);
    return { outer, root, at: (path) => join(root, path), origin: folderOrigin(root) };
  }

  test('links are followed within the folder, and never out of it', async () => {
    const { outer, at, origin } = setUp();
    fs.mkdirSync(join(outer, 'root-private'));
    fs.writeFileSync(join(outer, 'root-private/secret'), 'secret');
    fs.writeFileSync(at('file'), 'public');
    fs.symlinkSync('file', at('inner'));
    fs.symlinkSync('../root-private', at('out'));
    fs.symlinkSync('../root-private/secret', at('leak'));
    fs.symlinkSync('../root-private/new', at('dangling'));

    expect(await pathsOf(origin, '/')).toEqual(['/file', '/inner']);
    expect(await textOf(origin.read('/inner'))).toBe('public');
    for (const path of ['/leak', '/out/secret', '/out/absent']) await fails(origin.read(path), 'FORBIDDEN');
    await fails(origin.list('/out'), 'FORBIDDEN');
    await fails(origin.write('/out/a/b', text(''), create), 'FORBIDDEN');
    await fails(origin.remove('/out/secret', { ifVersion: 'any' }), 'FORBIDDEN');
    for (const path of ['/dangling', '/dangling/a']) await fails(origin.write(path, text(''), create), 'CONFLICT');
    expect(fs.readdirSync(join(outer, 'root-private'))).toEqual(['secret']);

    await origin.remove('/inner', { ifVersion: (await origin.stat('/inner')).version });
    expect(await pathsOf(origin, '/')).toEqual(['/file']);
  });

  test('a walk of the tree ends, whatever circles its links make', async () => {
    const { at, origin } = setUp();
    for (const name of ['a', 'b']) fs.mkdirSync(at(name));
    fs.symlinkSync('..', at('a/up'));
    fs.symlinkSync('../b', at('a/to-b'));
    fs.symlinkSync('../a', at('b/to-a'));
    fs.symlinkSync('self', at('self'));
    expect(await pathsOf(origin, '/')).toEqual(['/a', '/b']);
    expect(await pathsOf(origin, '/a')).toEqual(['/a/to-b']);
    expect(await pathsOf(origin, '/a/to-b')).toEqual([]);
  });

  test('a missing folder is out of reach, and is not created', async () => {
    const { root, origin } = setUp();
    const { version } = await origin.write('/f', text('1'), create);
    fs.renameSync(root, `${root}-away`);
    for (const method of ['stat', 'read', 'list']) await fails(origin[method]('/f'), 'UNAVAILABLE');
    await fails(origin.write('/g', text(''), create), 'UNAVAILABLE');
    await fails(origin.remove('/f', { ifVersion: version }), 'UNAVAILABLE');
    expect(fs.existsSync(root)).toBe(false);
    fs.renameSync(`${root}-away`, root);
    expect((await origin.stat('/f')).version).toBe(version);
  });

  test('the version changes with an edit that comes at once, and keeps the size and the time', async () => {
    const { at, origin } = setUp();
    const versions = new Set([(await origin.write('/f', text('x'), create)).version]);
    for (let i = 0; i < 10; i++) {
      fs.writeFileSync(at('f'), String(i));
      fs.utimesSync(at('f'), 1000, 1000);
      versions.add((await origin.stat('/f')).version);
    }
    expect(versions.size).toBe(11);
  });

  test.each([
    ['rewritten', (file) => fs.writeFileSync(file, Buffer.alloc(600_000, 2), { flag: 'r+' })],
    ['cut', (file) => fs.truncateSync(file, 10)],
  ])('a file that is %s during a read ends the body before any new byte', async (_, change) => {
    const { at, origin } = setUp();
    fs.writeFileSync(at('f'), Buffer.alloc(600_000, 1));
    const body = (await origin.read('/f')).body[Symbol.asyncIterator]();
    await body.next();
    change(at('f'));
    await expect(body.next()).rejects.toThrow(/CONFLICT: "\/f" changed while/);
  });

  test('a write keeps the permissions, and leaves nothing else behind', async () => {
    const { root, at, origin } = setUp();
    fs.writeFileSync(at('f'), '1', { mode: 0o700 });
    fs.mkdirSync(at('.covey-staged-long-dead'));
    fs.utimesSync(at('.covey-staged-long-dead'), 1000, 1000);
    await origin.write('/f', text('2'), { ifVersion: (await origin.stat('/f')).version });
    expect(fs.statSync(at('f')).mode & 0o777).toBe(0o700);
    expect(fs.readdirSync(root)).toEqual(['f']);
  });

  test('a writer that stalls with the lock is passed by, and can then change nothing', async () => {
    const { root, at, origin } = setUp();
    const stalled = await StagedChange.begin(root);
    fs.writeFileSync(stalled.slot, 'late');
    await stalled.lock();
    expect(await origin.list('/')).toEqual([]);
    await fails(origin.list('/.covey-lock'), 'FORBIDDEN');

    await origin.write('/f', text('prompt'), create);
    expect(() => fs.renameSync(stalled.slot, at('f'))).toThrow(/ENOENT/);
    expect(() => fs.renameSync(at('f'), stalled.slot)).toThrow(/ENOENT/);
    expect(fs.readFileSync(at('f'), 'utf8')).toBe('prompt');
  });

  test('processes that count in one file lose no update', async () => {
    const { root, at } = setUp();
    fs.writeFileSync(at('count'), '0');
    const children = [1, 2, 3].map(() => startChild(['count', root]));
    for (const child of children) await child.line();
    for (const child of children) child.process.stdin.end('go');
    for (const child of children) expect(await child.line()).toBe('done');
    expect(fs.readFileSync(at('count'), 'utf8')).toBe('75');
  });
});
