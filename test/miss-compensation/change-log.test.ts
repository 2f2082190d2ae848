import { CoveyError, memoryStore } from 'covey-cache';
import { expect, test } from 'vitest';
import { bytes, group, keysOf, NEVER, text } from './group.js';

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
