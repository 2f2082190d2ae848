import { expect, test } from 'vitest';
import { group } from './group.js';

const unavailable = { code: 'UNAVAILABLE' };

test('a miss is put to every member at once, and the content comes straight from the holder', async () => {
  const { simulation, origin, start, transcript } = group({ '/lib/emacs': 'lisp' });
  const [a, b] = [await start('a'), await start('b'), await start('c')];
  await b.hoard('/lib');
  origin.reachable = false;
  simulation.forget();
  const [events, began] = [[], simulation.now];
  a.node.on('compensated', (event) => events.push(event));

  expect(await a.read('/lib/emacs')).toBe('lisp');
  expect(transcript()).toEqual([
    'a → b  ask /lib/emacs',
    'a → c  ask /lib/emacs',
    'b → a  offer /lib/emacs',
    'c → a  lack /lib/emacs',
    'a → b  fetch /lib/emacs',
  ]);
  expect(simulation.now - began, 'two round trips').toBe(4);
  expect(events).toEqual([{ path: '/lib/emacs', from: 'b' }]);
  expect(await a.inspect('/lib/emacs')).toEqual({ state: 'unchecked', version: 'v1' });
});

test('only clean files are shared', async () => {
  const { origin, start } = group({ '/f': 'clean' });
  const [a, b] = [await start('a'), await start('b')];
  await b.hoard('/');
  origin.reachable = false;
  await b.write('/f', 'changed');
  await b.write('/new', 'changed');
  await expect(a.read('/f')).rejects.toMatchObject(unavailable);
  await expect(a.read('/new')).rejects.toMatchObject(unavailable);
  expect(await a.list('/')).toMatchObject([{ path: '/f', version: 'v1', size: 5 }]);
});

test('a borrowed file is a copy, and is never written back', async () => {
  const { origin, start } = group({ '/f': 'old' });
  const [a, b] = [await start('a'), await start('b')];
  await b.hoard('/f');
  origin.reachable = false;
  await a.read('/f');
  origin.drop('/f');
  origin.reachable = true;
  expect(await a.reintegrate()).toEqual({ conflicts: [] });
  expect(origin.paths()).toEqual([]);
  expect(await a.inspect('/f')).toBeUndefined();
});

test.each([
  ['a listing', (a) => a.list('/')],
  ['a copy that was evicted', (a) => a.read('/f').then(() => a.read('/other'))],
])('a version known from %s must match, also after a restart', async (_, learn) => {
  const { origin, start } = group({ '/f': 'one', '/other': 'xxx' });
  const [older, same, newer] = [await start('older'), await start('same'), await start('newer')];
  await older.read('/f');
  origin.put('/f', 'two');
  await same.read('/f');
  await learn(await start('a', { maxBytes: 4 }));
  origin.put('/f', 'six');
  await newer.read('/f');
  origin.reachable = false;
  await same.close();

  const a = await start('a');
  await expect(a.read('/f')).rejects.toThrow(/UNAVAILABLE: version "v3" of "\/f"/);
  await start('same');
  expect(await a.read('/f')).toBe('two');
});
