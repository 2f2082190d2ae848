import { CoveyError, createOfflineCache, createSessionServer, memoryStore } from 'covey-cache';
import { describe, expect, test } from 'vitest';
import { memoryOrigin } from '../../src/testing/memory-origin.js';
import { bytes, group, keysOf, NEVER, text } from './group.js';

describe('bad input', () => {
  const origin = memoryOrigin({ files: { '/d/f': 'x' } });

  test.each([
    [{}, /origin must be an object/],
    [{ origin: { ...origin, id: '' } }, /origin.id/],
    [{ origin, maxbytes: 1 }, /no option "maxbytes"/],
    [{ origin, maxBytes: -1 }, /maxBytes/],
    [{ origin, newFileInDoubt: true }, /newFileInDoubt must be one of "resend", "conflict"/],
    [{ origin, sessionServer: 's' }, /needs a transport/],
    [{ origin, store: Promise.resolve() }, /Await it first/],
    [{ origin, share: '/pub' }, /an array of paths/],
    [{ origin, share: ['pub'] }, /absolute/],
  ])('options %#', (options, message) => {
    expect(() => createOfflineCache(options)).toThrow(message);
  });

  test('a session server needs a transport', () => {
    expect(() => createSessionServer({})).toThrow(/transport/);
  });

  test('calls reject, and change nothing', async () => {
    await using cache = createOfflineCache({ origin });
    await cache.hoard('/');
    const calls = {
      INVALID_ARGUMENT: [
        () => cache.readFile('/d/../f'),
        () => cache.writeFile('/f', 'text'),
        () => cache.remove('/'),
        () => cache.hoard('/', { priority: Number.NaN }),
        () => cache.resolveConflict('/f', 'ours'),
        () => cache.importBundle('file.tar'),
        () => cache.importBundle(['text']),
        () => cache.exportBundle('/d').next(),
      ],
      CONFLICT: [() => cache.writeFile('/d', bytes('x')), () => cache.writeFile('/d/f/g', bytes('x'))],
    };
    for (const [code, list] of Object.entries(calls)) {
      for (const call of list) await expect(call(), String(call)).rejects.toMatchObject({ code });
    }
    await expect(cache.writeFile('/f', bytes('x'), { signal: AbortSignal.abort('enough') })).rejects.toBe('enough');
    expect([cache.stats().changes, origin.paths()]).toEqual([0, ['/d/f']]);
  });

  test.each(['unknown', 'listed', 'listed, then offline'])(
    'a directory is not changed as a file: %s',
    async (state) => {
      const { origin, start } = group({ '/d/f': 'x' });
      const a = await start('a');
      if (state !== 'unknown') await a.list('/');
      origin.reachable = !state.endsWith('offline');
      await expect(a.remove('/d')).rejects.toThrow(/CONFLICT.*is a directory/);
      await expect(a.write('/d', 'x')).rejects.toThrow(/CONFLICT.*is a directory/);
      expect(a.node.stats()).toMatchObject({ changes: 0, conflicts: 0 });
    },
  );

  test('a read-only origin serves reads and refuses changes', async () => {
    const { id, list, stat, read } = origin;
    await using cache = createOfflineCache({ origin: { id, list, stat, read } });
    expect(text(await cache.readFile('/d/f'))).toBe('x');
    await expect(cache.writeFile('/d/f', bytes('y'))).rejects.toMatchObject({ code: 'FORBIDDEN' });
  });

  test("a store is not opened for another origin's files", async () => {
    const store = memoryStore();
    await using first = createOfflineCache({ origin, store });
    await first.hoard('/');
    await using second = createOfflineCache({ origin: memoryOrigin({ id: 'other' }), store });
    await expect(second.readFile('/d/f')).rejects.toThrow(/INVALID_ARGUMENT: the store holds files of the origin/);
  });

  test('a damaged record is reported, and the content that it may have named is not swept', async () => {
    const world = group();
    const store = memoryStore();
    world.origin.reachable = false;
    await (await world.start('a', { store })).write('/f', 'precious');
    await store.write('offline/file/f', new Uint8Array([200]));
    expect((await world.start('a', { store })).errors).toMatchObject([{ code: 'CORRUPT' }]);
    expect(await keysOf(store, 'offline/blob/')).toHaveLength(1);
  });

  test('closing ends calls that hang on the origin', async () => {
    let asked;
    const reached = new Promise((resolve) => {
      asked = resolve;
    });
    const cache = createOfflineCache({ origin: { ...origin, read: (_, { signal }) => asked(signal) ?? NEVER } });
    const read = cache.readFile('/d/f').catch((error) => error.code);
    const signal = await reached;
    await cache.close();
    expect([await read, signal.aborted]).toEqual(['CLOSED', true]);
  });
});

describe('a misspelt option is refused by name', () => {
  const origin = memoryOrigin({ files: { '/f': 'x' } });
  const methods = {
    hoard: ['/'],
    unhoard: ['/'],
    readFile: ['/f'],
    writeFile: ['/f', bytes('y')],
    remove: ['/f'],
    list: ['/'],
    inspect: ['/f'],
    reintegrate: [],
    conflicts: [],
    resolveConflict: ['/f', 'mine'],
    exportBundle: [['/']],
    importBundle: [[]],
  };

  test.each(Object.entries(methods))('by %s', async (name, args) => {
    await using cache = createOfflineCache({ origin });
    const result = cache[name](...args, { sigal: 1 });
    await expect(name === 'exportBundle' ? result.next() : result).rejects.toThrow(`${name} has no option "sigal"`);
    expect(text(origin.peek('/f').data)).toBe('x');
  });

  test.each(Object.entries({ createOfflineCache, createSessionServer }))('by %s', (name, create) => {
    expect(() => create({ leaseMS: 1 })).toThrow(`${name} has no option "leaseMS"`);
  });
});

test('a store that is unavailable during a download is not taken for an unreachable origin', async () => {
  const [store, failure] = [memoryStore(), new CoveyError('UNAVAILABLE', 'the disk is gone.')];
  const write = (key, content) =>
    key.startsWith('offline/blob/') ? Promise.reject(failure) : store.write(key, content);
  await using cache = createOfflineCache({
    origin: memoryOrigin({ files: { '/f': 'x' } }),
    store: { ...store, write },
  });
  await expect(cache.hoard('/f')).rejects.toBe(failure);
});
