import { CoveyError, createOfflineCache, createSessionServer, MissCompensation, memoryStore } from 'covey-cache';
import { describe, expect, test } from 'vitest';
import { memoryOrigin } from '../../src/testing/memory-origin.js';
import { bytes, group, keysOf, NEVER, text } from './group.js';

describe('reading', () => {
  test('while connected, each read checks its copy and fetches only what has changed', async () => {
    const { origin, start } = group({ '/f': 'one' });
    const a = await start('a');
    expect([await a.read('/f'), await a.read('/f')]).toEqual(['one', 'one']);
    expect(origin.counts).toMatchObject({ reads: 1, stats: 1 });
    origin.put('/f', 'two');
    expect(await a.read('/f')).toBe('two');
    origin.drop('/f');
    expect(await a.read('/f')).toBeUndefined();
    origin.reachable = false;
    expect(await a.read('/f')).toBeUndefined();
  });

  test('it tells of losing and finding the origin', async () => {
    const { origin, start, simulation } = group({ '/f': 'x' });
    const [a, events] = [await start('a'), []];
    a.node.on('connection', ({ connected }) => events.push(connected));
    await a.read('/f');
    origin.reachable = false;
    expect(await a.read('/f')).toBe('x');
    await simulation.run(60_000);
    origin.reachable = true;
    await simulation.run(1001);
    expect(events).toEqual([false, true]);
  });

  test('a miss finds an origin that has only just returned', async () => {
    const { origin, start } = group({ '/f': 'x' });
    const a = await start('a');
    origin.reachable = false;
    await expect(a.read('/f')).rejects.toMatchObject({ code: 'UNAVAILABLE' });
    origin.reachable = true;
    expect(await a.read('/f')).toBe('x');
  });

  test('a copy that a listing has shown to be out of date is not served', async () => {
    const { origin, start } = group({ '/d/f': 'old', '/gone/f': 'x' });
    const a = await start('a');
    await a.read('/d/f');
    await a.read('/gone/f');
    origin.put('/d/f', 'new');
    origin.drop('/gone/f');
    await a.list('/d');
    await a.list('/');
    origin.reachable = false;
    await expect(a.read('/d/f')).rejects.toMatchObject({ code: 'UNAVAILABLE' });
    expect(await a.read('/gone/f')).toBeUndefined();
    await expect(a.list('/gone')).rejects.toMatchObject({ code: 'NOT_FOUND' });
  });

  test('a listing that was slow to arrive does not overrule a later read', async () => {
    const { origin, start, simulation } = group({ '/f': 'old' });
    const list = async (path) => (await Promise.all([origin.list(path), simulation.sleep(50)]))[0];
    const a = await start('a', { origin: { ...origin, list } });
    const listing = a.node.list('/');
    await simulation.run(1);
    origin.put('/f', 'new');
    await a.read('/f');
    await simulation.until(listing);
    origin.reachable = false;
    expect(await a.read('/f')).toBe('new');
  });

  test.each(['read', 'stat'])('a %s that was slow to arrive does not overrule a later listing', async (method) => {
    const { origin, start, simulation } = group({ '/f': 'old' });
    const slow = async (path) => (await Promise.all([origin[method](path), simulation.sleep(50)]))[0];
    const a = await start('a', { origin: { ...origin, [method]: slow } });
    if (method === 'stat') await a.read('/f');
    const reading = a.node.readFile('/f');
    await simulation.run(1);
    origin.put('/f', 'new');
    await a.list('/');
    await simulation.until(reading);
    origin.reachable = false;
    expect(await a.read('/f')).toBe('new');
  });

  test('a file that vanishes while it is read is looked for again', async () => {
    const { origin, start } = group({ '/f': 'x' });
    const read = async (path) => {
      const found = await origin.read(path);
      origin.drop(path);
      const next = () => Promise.reject(new CoveyError('NOT_FOUND', 'it is gone.'));
      return found && { ...found, body: { [Symbol.asyncIterator]: () => ({ next }) } };
    };
    expect(await (await start('a', { origin: { ...origin, read } })).read('/f')).toBeUndefined();
  });

  test('listings show local changes, and are partial only on request', async () => {
    const { origin, start } = group({ '/d/1': 'x', '/d/2': 'x', '/e/1': 'x', '/e/2': 'x' });
    const a = await start('a');
    await a.hoard('/d');
    await a.read('/e/1');
    origin.reachable = false;
    await a.remove('/d/1');
    await a.write('/d/new/3', 'abc');
    expect(await a.names('/d')).toEqual(['/d/2', '/d/new']);
    expect(await a.list('/d/new')).toMatchObject([{ path: '/d/new/3', kind: 'file', size: 3 }]);
    await expect(a.list('/e')).rejects.toMatchObject({ code: 'UNAVAILABLE' });
    expect(await a.names('/e', { partial: true })).toEqual(['/e/1']);
  });

  test('reads at one time share a fetch, but not a buffer', async () => {
    const { origin, start, simulation } = group({ '/f': 'x' });
    const { node } = await start('a');
    const results = await simulation.until(Promise.all([1, 2, 3].map(() => node.readFile('/f'))));
    expect(origin.counts.reads).toBe(1);
    expect(new Set(results.map(({ buffer }) => buffer)).size).toBe(3);
  });

  test('calls on one path take effect in the order in which they were made', async () => {
    const { start, simulation } = group({ '/f': '0' });
    const { node } = await start('a');
    const calls = ['1', '2', '3'].flatMap((each) => [node.writeFile('/f', bytes(each)), node.readFile('/f')]);
    expect((await simulation.until(Promise.all(calls))).filter(Boolean).map(text)).toEqual(['1', '2', '3']);
  });

  test('what the origin has begun to refuse is not served offline', async () => {
    const { origin, start } = group({ '/f': 'x' });
    const remote = { ...origin };
    const a = await start('a', { origin: remote });
    await a.read('/f');
    remote.stat = () => Promise.reject(Object.assign(new Error('no'), { code: 'FORBIDDEN' }));
    await expect(a.read('/f')).rejects.toMatchObject({ code: 'FORBIDDEN' });
    expect(await a.inspect('/f')).toBeUndefined();
  });

  test('a body that ends early is not taken for the file', async () => {
    const { origin, start } = group({ '/f': 'whole' });
    const read = async (path) => ({ ...(await origin.read(path, { end: 2 })) });
    const a = await start('a', { origin: { ...origin, read } });
    await expect(a.read('/f')).rejects.toMatchObject({ code: 'UNAVAILABLE' });
  });
});

describe('hoarding', () => {
  const tree = (directory, count) =>
    Object.fromEntries(Array.from({ length: count }, (_, i) => [`${directory}/${i}`, '0123456789']));

  test('room goes to changes, then to hoards by priority, then to the most recent', async () => {
    const { origin, start } = group({ ...tree('/low', 2), ...tree('/high', 2), ...tree('/rest', 3) });
    const [a, evicted] = [await start('a', { maxBytes: 40 }), []];
    a.node.on('evicted', ({ path }) => evicted.push(path));
    const held = async () => {
      const paths = [];
      for (const path of origin.paths()) if (await a.inspect(path)) paths.push(path);
      return paths;
    };
    await a.hoard('/low', { priority: 1 });
    for (const i of [0, 1, 0, 2]) await a.read(`/rest/${i}`);
    expect(await held()).toEqual(['/low/0', '/low/1', '/rest/0', '/rest/2']);
    await a.hoard('/high', { priority: 2 });
    expect(await a.read('/rest/1'), 'served, though not kept').toBe('0123456789');
    origin.reachable = false;
    await a.write('/mine', '0123456789');
    expect(await held()).toEqual(['/high/0', '/high/1', '/low/1']);
    expect(evicted).toEqual(['/low/0']);
    expect(await keysOf(a.store, 'offline/blob/')).toHaveLength(4);
  });

  test('a hoard that does not fit says what was left out, and keeps the rest', async () => {
    const { origin, start } = group(tree('/d', 4));
    const a = await start('a', { maxBytes: 25 });
    await expect(a.hoard('/d')).rejects.toMatchObject({
      code: 'TOO_LARGE',
      leftOut: ['/d/2', '/d/3'],
      message: expect.stringContaining('left out "/d/2", "/d/3". There is no room'),
    });
    origin.reachable = false;
    expect(await a.read('/d/1')).toBe('0123456789');
    await expect(a.read('/d/2')).rejects.toMatchObject({ code: 'UNAVAILABLE' });
  });

  test('a hoard outlasts a restart and follows the origin', async () => {
    const { origin, start, simulation } = group({ '/d/1': 'old', '/d/2': 'x', '/d/e/3': 'x' });
    await (await start('a')).hoard('/d');
    const a = await start('a', { hoardWalkMs: 5000 });
    origin.put('/d/1', 'new');
    origin.put('/d/f/4', 'added');
    origin.drop('/d/2');
    origin.drop('/d/e/3');
    await simulation.run(5001);
    origin.reachable = false;
    expect([await a.read('/d/1'), await a.read('/d/2'), await a.read('/d/f/4')]).toEqual(['new', undefined, 'added']);
    expect(a.node.stats()).toMatchObject({ files: 2, bytes: 8 });
  });

  test('a copy that an export finds damaged is fetched again for the next', async () => {
    const { start } = group({ '/d/f': 'whole' });
    const a = await start('a');
    await a.hoard('/d');
    for (const key of await keysOf(a.store, 'offline/blob/')) await a.store.write(key, bytes('wrong'));
    await expect(a.bundle(['/d'])).rejects.toThrow(/CORRUPT.*"\/d\/f"/);
    expect(text(await a.bundle(['/d']))).toContain('whole');
    for (const key of await keysOf(a.store, 'offline/blob/')) await a.store.delete(key);
    await expect(a.bundle(['/d'])).rejects.toThrow(/CORRUPT.*"\/d\/f"/);
    expect(text(await a.bundle(['/d']))).toContain('whole');
  });

  test('a hoard made without the origin is filled when it returns', async () => {
    const { origin, start, simulation } = group({ '/d/f': 'x' });
    const a = await start('a');
    await expect(a.hoard('/typo')).rejects.toMatchObject({ code: 'NOT_FOUND' });
    origin.reachable = false;
    await expect(a.hoard('/d')).rejects.toMatchObject({ code: 'UNAVAILABLE', leftOut: ['/d'] });
    origin.reachable = true;
    await simulation.run(1001);
    expect(await a.inspect('/d/f')).toMatchObject({ state: 'clean' });
  });
});

describe('the change log', () => {
  test('a connected write is at the origin when it resolves, even over a file that was never read', async () => {
    const { origin, start } = group({ '/f': 'old' });
    await (await start('a')).write('/f', 'new');
    expect(text(origin.peek('/f').data)).toBe('new');
  });

  test('it survives a crash, folds repeated writes, and is replayed in order by itself', async () => {
    const { origin, start, simulation } = group({ '/f': 'x', '/was-file': 'x' });
    const a = await start('a');
    await a.hoard('/');
    origin.reachable = false;
    for (const content of ['1', '2', '3']) await a.write('/f', content);
    await a.remove('/was-file');
    await a.write('/was-file/inside', 'y');
    await a.write('/temporary', 'z');
    await a.remove('/temporary');
    expect(a.node.stats().changes).toBe(3);
    await expect(a.reintegrate()).rejects.toThrow(/UNAVAILABLE: 3 of the logged changes/);
    await start('a');
    origin.reachable = true;
    await simulation.run(1001);
    expect(origin.paths()).toEqual(['/f', '/was-file/inside']);
    expect(origin.counts).toMatchObject({ writes: 2, removes: 1 });
    expect(text(origin.peek('/f').data)).toBe('3');
  });

  test('a crash before or after any one store or origin operation loses nothing and repeats nothing', async () => {
    for (let fatal = 1, died = true; died; fatal++) {
      const { origin, start, simulation } = group({ '/f': '0', '/gone': 'x' });
      const store = memoryStore();
      let steps = 0;
      const step = () => (++steps >= fatal ? NEVER : undefined);
      const mortal = (target, names) => {
        const wrap =
          (name) =>
          async (...args) => {
            await step();
            const result = await target[name](...args);
            await step();
            return result;
          };
        return { ...target, ...Object.fromEntries(names.map((name) => [name, wrap(name)])) };
      };
      await (await start('a', { store })).hoard('/');
      const { node } = await start('a', {
        store: mortal(store, ['write', 'delete']),
        origin: mortal(origin, ['write', 'remove']),
      });
      const acknowledged = [];
      void (async () => {
        for (const content of ['1', '2'])
          await node.writeFile('/f', bytes(content)).then(() => acknowledged.push(content));
        await node.remove('/gone').then(() => acknowledged.push('removal'));
      })();
      await simulation.run(1000);
      died = steps >= fatal;

      const again = await start('a', { store });
      expect(await again.reintegrate(), `step ${fatal}`).toEqual({ conflicts: [] });
      const content = Number(text(origin.peek('/f').data));
      expect(content, `step ${fatal}`).toBeGreaterThanOrEqual(Math.min(2, acknowledged.length));
      expect(origin.counts.writes, `step ${fatal}`).toBeLessThanOrEqual(content);
      if (acknowledged.includes('removal')) expect(origin.paths()).toEqual(['/f']);
      expect(await keysOf(store, 'offline/blob/'), `step ${fatal}`).toHaveLength(again.node.stats().files);
      if (!died) expect(fatal).toBeGreaterThan(25);
    }
  });

  test('a write whose answer was lost is no conflict for the write that follows it', async () => {
    const { origin, start } = group({ '/f': '0' });
    const write = async (...args) => {
      const info = await origin.write(...args);
      origin.reachable = origin.counts.writes > 1;
      if (!origin.reachable) throw new Error('connection reset');
      return info;
    };
    const a = await start('a', { origin: { ...origin, write } });
    await a.write('/f', '1');
    await a.write('/f', '2');
    origin.reachable = true;
    expect(await a.reintegrate()).toEqual({ conflicts: [] });
    expect([text(origin.peek('/f').data), origin.counts.writes]).toEqual(['2', 2]);
  });

  test('a change that always fails holds up no other, and does not disconnect the cache', async () => {
    const { origin, start } = group();
    const write = (path, ...rest) => (path === '/bad' ? Promise.reject(new Error('500')) : origin.write(path, ...rest));
    const a = await start('a', { origin: { ...origin, write } });
    await a.write('/bad', 'x');
    await a.write('/good', 'x');
    expect(origin.paths()).toEqual(['/good']);
    expect(a.node.stats()).toMatchObject({ connected: true, changes: 1 });
    await expect(a.reintegrate()).rejects.toThrow(/500/);
  });

  test('changes are never evicted: one too many is refused', async () => {
    const { origin, start } = group();
    const a = await start('a', { maxBytes: 10 });
    origin.reachable = false;
    await a.write('/1', '12345678');
    await expect(a.write('/2', '123')).rejects.toMatchObject({ code: 'TOO_LARGE' });
    await a.write('/1', '1234567890');
    expect(await a.read('/1')).toBe('1234567890');
  });

  test('a full store fails a write and leaves the last one, but fails no read', async () => {
    const { origin, start } = group({ '/f': 'x' });
    const store = { ...memoryStore() };
    const a = await start('a', { store });
    origin.reachable = false;
    await a.write('/mine', 'kept');
    store.write = () => Promise.reject(new CoveyError('UNAVAILABLE', 'the disk is full.'));
    await expect(a.write('/mine', 'lost')).rejects.toThrow(/disk is full/);
    origin.reachable = true;
    expect([await a.read('/mine'), await a.read('/f')]).toEqual(['kept', 'x']);
    expect(a.errors).not.toEqual([]);
  });
});

describe('conflicts', () => {
  async function conflicted(mine = (a) => a.write('/f', 'mine'), theirs = (origin) => origin.put('/f', 'theirs')) {
    const world = group({ '/f': 'base' });
    const first = await world.start('a');
    await first.read('/f');
    world.origin.reachable = false;
    await mine(first);
    theirs(world.origin);
    world.origin.reachable = true;
    const { conflicts } = await first.reintegrate();
    return { ...world, conflicts, a: await world.start('a') };
  }

  test('both versions are kept, through a restart and without the origin', async () => {
    const { a, origin, conflicts } = await conflicted();
    expect(conflicts).toEqual([{ path: '/f', mine: bytes('mine') }]);
    origin.reachable = false;
    expect(await a.conflicts()).toEqual([
      { path: '/f', reason: 'changed', mine: bytes('mine'), theirs: origin.peek('/f') },
    ]);
    expect(await a.read('/f')).toBe('mine');
  });

  test.each([
    ['mine', 'mine'],
    ['theirs', 'theirs'],
    [bytes('merged'), 'merged'],
  ])('resolution %#', async (keep, expected) => {
    const { a, origin } = await conflicted();
    await a.resolveConflict('/f', keep);
    expect(await a.reintegrate()).toEqual({ conflicts: [] });
    expect([await a.read('/f'), text(origin.peek('/f').data)]).toEqual([expected, expected]);
    expect(await keysOf(a.store, 'offline/blob/')).toHaveLength(1);
    await expect(a.resolveConflict('/f', keep)).rejects.toMatchObject({ code: 'NOT_FOUND' });
  });

  test('a resolution replaces only the version that was shown', async () => {
    const { a, origin } = await conflicted();
    origin.put('/f', 'third');
    await a.resolveConflict('/f', 'mine');
    expect(await a.conflicts()).toMatchObject([{ theirs: { data: bytes('third') } }]);
  });

  test('a removal conflicts with an edit, either way round, but like changes agree', async () => {
    const [remove, drop] = [(a) => a.remove('/f'), (origin) => origin.drop('/f')];
    expect((await conflicted(remove)).conflicts).toEqual([{ path: '/f', mine: undefined }]);
    expect((await conflicted(undefined, drop)).conflicts).toEqual([{ path: '/f', mine: bytes('mine') }]);
    expect((await conflicted(remove, drop)).conflicts).toEqual([]);
    expect((await conflicted((a) => a.write('/f', 'theirs'))).conflicts).toEqual([]);
  });

  test('a write builds on what was read, not on what a hoard walk fetched since', async () => {
    const { origin, start, simulation } = group({ '/f': 'read' });
    const a = await start('a', { hoardWalkMs: 100 });
    await a.hoard('/');
    await a.read('/f');
    origin.put('/f', 'unseen');
    await simulation.run(200);
    await a.write('/f', 'mine');
    expect(await a.conflicts()).toMatchObject([{ theirs: { data: bytes('unseen') } }]);
  });

  test('a change that the origin forbids, or that the store has damaged, is kept as a conflict', async () => {
    const { origin, start } = group();
    const write = () => Promise.reject(new CoveyError('FORBIDDEN', 'no.'));
    const a = await start('a', { origin: { ...origin, write } });
    origin.reachable = false;
    await a.write('/damaged', 'x');
    for (const key of await keysOf(a.store, 'offline/blob/')) await a.store.delete(key);
    await a.write('/forbidden', 'y');
    await expect(a.read('/damaged')).rejects.toMatchObject({ code: 'CORRUPT' });
    origin.reachable = true;
    await a.reintegrate();
    expect((await a.conflicts()).map(({ reason }) => reason)).toEqual(['damaged', 'refused']);
  });
});

describe('bad input', () => {
  const origin = memoryOrigin({ files: { '/d/f': 'x' } });

  test.each([
    [{}, /origin must be an object/],
    [{ origin: { ...origin, id: '' } }, /origin.id/],
    [{ origin, maxbytes: 1 }, /no option "maxbytes"/],
    [{ origin, maxBytes: -1 }, /maxBytes/],
    [{ origin, newFileInDoubt: true }, /newFileInDoubt must be "resend" or "conflict"/],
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

test('the bare machine forgets the oldest names beyond its limit, but no change', () => {
  const settings = { id: 'a', origin: 'o', writable: false, share: [], maxBytes: 100, run: 'r', maxKnownNames: 10 };
  const machine = new MissCompensation({ ...settings, leaseMs: 1000, timeoutMs: 3000, hoardWalkMs: 1000 });
  const files = [{ path: '/changed', change: { stamp: 1, inDoubt: [] } }];
  const erased = [];
  const step = (input) => {
    for (const { type, id, task } of machine.step(0, input)) {
      if (type !== 'task') continue;
      if (task.kind === 'erase') erased.push(task.key);
      const value = task.kind === 'load' ? { files, listings: [], hoards: [], blobs: [], damaged: [] } : undefined;
      step({ type: 'task-done', id, outcome: { value }, wallTime: 0 });
    }
  };
  step({ type: 'start' });
  for (let call = 0; call < 10; call++) step({ type: 'read', call, path: `/${call}` });
  expect(erased).toEqual(['offline/file/0', 'offline/file/1']);
  expect(machine.stats().changes).toBe(1);
});
