import { CoveyError } from 'covey-cache';
import { expect, test } from 'vitest';
import { bytes, group, text } from './group.js';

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
