import { expect, test } from 'vitest';
import { faultyStore } from '../../src/testing/faulty-store.js';
import { bytes, Sites, text, withFile } from './sites.js';

const serial = { server: { ordering: 'serial' } };

test('the privilege starts at the root, migrates along the tree, and stays', async () => {
  const sites = await Sites.ready(['a1', 'b1', 'c1'], serial);
  await sites.write('c1', 'one');
  expect(sites.wide).toEqual(['c → b want', 'b → a want', 'a → b news', 'b → c news']);
  sites.isolate('c');
  expect(await sites.write('c1', 'two')).toBe('committed');
});

test('no increment is lost', async () => {
  const ids = ['a1', 'a2', 'b1', 'c1'];
  const sites = await Sites.ready(ids, serial);
  const count = async (id) => {
    for (let done = 0; done < 5; ) {
      const file = await sites.nodes[id].open('/f');
      file.write(bytes(`${Number(text(file.data) ?? 0) + 1}`));
      if ((await file.close()).outcome === 'committed') done++;
    }
  };
  await sites.until(Promise.all(ids.map(count)));
  await sites.settle();
  expect([await sites.read('b1'), sites.events]).toEqual(['20', []]);
});

test('a cut-off site reads but cannot write, even after its server forgot that it gave the privilege away', async () => {
  const sites = await withFile(['a1', 'b1'], serial);
  await sites.write('b1', 'two');
  await sites.settle();
  await sites.read('a1');
  sites.isolate('a');
  sites.start('a');
  await expect(sites.write('a1', 'three')).rejects.toThrow(/UNAVAILABLE.*privilege.*Nothing was changed/);
  expect(await sites.read('a1')).toBe('two');
});

test('a refused version from a clock that was ahead is dropped after the next write at any site', async () => {
  const sites = await Sites.ready(['a1', 'b1', 'c1'], serial);
  const store = faultyStore();
  sites.start('c1', { store, timeoutMs: 20_000 });
  await sites.write('c1', 'one');
  await sites.settle();
  sites.simulation.setWallOffset('c', 3_600_000);
  store.hang(['write']);
  const refused = sites.nodes.c1.writeFile('/f', bytes('ahead'));
  await sites.settle(10);
  // The server forgets the stamp that it gave out, and its clock is put right.
  sites.simulation.setWallOffset('c', 0);
  sites.start('c');
  expect(await sites.write('a1', 'two')).toBe('committed');
  await sites.settle();
  store.resume();
  expect(await sites.until(refused)).toMatchObject({ outcome: 'superseded' });
  await sites.settle();
  expect(await sites.write('a1', 'three')).toBe('committed');
  await sites.settle();
  expect([sites.nodes.c1.stats().keptFiles, await sites.read('c1')]).toEqual([0, 'three']);
});

test('a write on a tombstone commits although a stand-in for that tombstone arrives while it is saved', async () => {
  const sites = await withFile(['a1', 'a2', 'a3'], { server: { ordering: 'serial', keepRemovedMs: 1000 } });
  const store = faultyStore();
  sites.start('a2', { store, timeoutMs: 60_000 });
  await sites.settle();
  sites.simulation.crash('a1');
  await sites.until(sites.nodes.a3.remove('/f'));
  store.hang(['write']);
  const writing = sites.nodes.a2.writeFile('/f', bytes('anew'));
  await sites.settle(10);
  // The server collects the tombstone, and answers the old copy of a1 with a stand-in.
  for (let waits = 0; waits < 30 && sites.nodes.a.stats().entries > 0; waits++) await sites.settle();
  expect(sites.nodes.a.stats().entries).toBe(0);
  sites.start('a1');
  await sites.settle(100);
  store.resume();
  expect(await sites.until(writing)).toMatchObject({ outcome: 'committed' });
  expect([await sites.read('a1'), sites.events]).toEqual(['anew', []]);
});
