import { expect, test } from 'vitest';
import { bytes, group, keysOf, text } from './group.js';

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
