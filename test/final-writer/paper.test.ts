import { expect, test } from 'vitest';
import { Tree } from '../../src/final-writer/machine/server/tree.js';
import { bytes, Sites, text, withFile } from './sites.js';

test('a request follows the tree, and the content goes straight from client to client', async () => {
  const sites = await withFile(['a1', 'b1', 'c1']);
  expect(await sites.read('c1')).toBe('one');
  expect(sites.transcript()).toEqual([
    'c1 → c  fetch /f',
    'c → b  search /f',
    'b → a  search /f',
    'a → a1  serve /f',
    'a1 → c1  transfer-start',
  ]);
});

test('a client that fetched from afar serves its site, and a hit sends nothing', async () => {
  const sites = await withFile(['a1', 'b1', 'b2']);
  await sites.read('b1');
  await sites.settle();
  expect([await sites.read('b1'), await sites.read('b2'), await sites.read('b2')]).toEqual(['one', 'one', 'one']);
  await sites.simulation.run(5000);
  expect(sites.transcript()).toEqual([
    'b2 → b  fetch /f',
    'b → b1  serve /f',
    'b1 → b2  transfer-start',
    'b2 → b  have /f',
  ]);
});

test('a close is answered by its own site, once the other copies there are invalid', async () => {
  const sites = await withFile(['a1', 'a2', 'b1']);
  await sites.read('a2');
  await sites.settle();
  expect(await sites.write('a1', 'two')).toBe('committed');
  expect(sites.transcript()).toEqual([
    'a1 → a  close /f',
    'a → a1  stamped /f',
    'a1 → a  publish /f',
    'a → a1  current /f',
    'a → a2  invalidate /f',
    'a2 → a  invalidated /f',
    'a → a1  closed /f',
  ]);
  expect(await sites.read('a2')).toBe('two');
});

test('an update goes at once only toward copies, elsewhere in a batch, and no content follows it', async () => {
  const sites = await Sites.ready(['a1', 'b1', 'c1']);
  await sites.write('b1', 'one');
  await sites.settle();
  await sites.read('a1');
  await sites.settle();
  for (const content of ['two', 'three', 'four']) await sites.write('b1', content);
  await sites.simulation.run(55);
  expect(sites.wide).toEqual(['b → a news']);
  await sites.simulation.run(1000);
  expect(sites.wide.toSorted()).toEqual(['b → a news', 'b → a news', 'b → c news']);
  expect(await sites.read('c1')).toBe('four');
});

test('an open file does not change, and only close publishes', async () => {
  const sites = await withFile(['a1', 'a2']);
  const reading = await sites.until(sites.nodes.a2.open('/f'));
  await sites.write('a1', 'two');
  expect(text(reading.data)).toBe('one');
  expect(await reading.close()).toEqual({ outcome: 'unchanged' });
  const dropped = await sites.edit('a2', 'never');
  expect(text(dropped.data)).toBe('never');
  await dropped[Symbol.asyncDispose]();
  expect(await dropped.close()).toEqual({ outcome: 'unchanged' });
  expect(await sites.read('a1')).toBe('two');
});

test('readers at one site bring a file across once, even if that outlasts their timeout', async () => {
  const readers = ['b1', 'b2', 'b3', 'b4', 'b5'];
  const sites = await Sites.ready(['a1', ...readers], { network: { bytesPerMs: 400 } });
  await sites.write('a1', 'x'.repeat(2_500_000));
  await sites.settle();
  const started = sites.simulation.now;
  const all = await sites.until(Promise.all(readers.map((id) => sites.nodes[id].readFile('/f'))));
  expect(all.map((data) => data.length)).toEqual(readers.map(() => 2_500_000));
  expect(sites.simulation.now - started).toBeGreaterThan(6000);
  expect(sites.wide).toEqual(['b → a search', expect.stringMatching(/^a1 → b[1-5] content$/)]);
});

test('a small file that a site shares is fetched again before anyone asks, but only while it is read', async () => {
  const sites = await withFile(['a1', 'b1', 'b2']);
  await sites.read('b1');
  await sites.read('b2');
  await sites.settle();
  for (const content of ['two', 'three']) {
    await sites.write('a1', content);
    await sites.simulation.run(500);
  }
  expect(sites.wide.filter((line) => line.endsWith('content'))).toEqual(['a1 → b1 content']);
});

test('a popular file is pushed along with the update that announces it', async () => {
  const readers = ['b1', 'b2', 'b3', 'b4'];
  const sites = await withFile(['a1', ...readers]);
  for (const id of readers) await sites.read(id);
  await sites.settle();
  await sites.write('b1', 'news for the order to ride on', '/other');
  await sites.settle();
  await sites.write('a1', 'two');
  await sites.simulation.run(55);
  for (const id of readers) expect(await sites.read(id)).toBe('two');
  expect(sites.wide).toEqual(['a → b news', 'a1 → b4 content']);
});

test('callers share no bytes with each other or with the store', async () => {
  const sites = await Sites.ready(['a1', 'a2']);
  const given = Buffer.from('one');
  const writing = sites.nodes.a1.writeFile('/f', given);
  given.fill(0);
  await sites.until(writing);
  const [first, second] = await sites.until(Promise.all([1, 2].map(() => sites.nodes.a2.readFile('/f'))));
  first.fill(0);
  expect([second, bytes(await sites.read('a2'))]).toEqual([bytes('one'), bytes('one')]);
});

test('every site derives the same minimum spanning tree, whatever the order of the links', () => {
  const links = [
    ['a', 'b', 5],
    ['c', 'a', 5],
    ['b', 'c', 5],
    ['d', 'a', 90],
    ['c', 'd', 10],
  ];
  const edges = [
    ['a', 'b'],
    ['a', 'c'],
    ['c', 'd'],
  ];
  expect(new Tree('d', links.toReversed()).edges).toEqual(edges);
  expect(new Tree('b', links).edges).toEqual(edges);
  expect(new Tree('b', links).toward('d')).toBe('a');
});
