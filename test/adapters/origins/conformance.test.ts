import { describe, expect, test } from 'vitest';
import { folderOrigin } from '../../../src/adapters/origins/folder/index.js';
import { collectBytes } from '../../../src/core/bytes.js';
import { memoryOrigin } from '../../../src/testing/memory-origin.js';
import { scratchFolder } from '../../support/scratch.js';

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
