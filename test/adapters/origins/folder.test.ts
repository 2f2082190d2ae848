import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { folderOrigin } from '../../../src/adapters/origins/folder/index.js';
import { StagedChange } from '../../../src/adapters/origins/folder/staged-change.js';
import { collectBytes } from '../../../src/core/bytes.js';
import { scratchFolder, startChild } from '../../support/scratch.js';

const create = { ifVersion: null };
const text = (content) => Buffer.from(content);
const textOf = async (file) => Buffer.from(await collectBytes((await file).body)).toString();
const pathsOf = async (origin, path) => (await origin.list(path)).map((info) => info.path);
const fails = (call, code) => expect(call).rejects.toMatchObject({ code });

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

  test('a missing folder is unreachable, and is not created', async () => {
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
