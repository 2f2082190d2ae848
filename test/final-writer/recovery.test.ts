import { memoryStore } from 'covey-cache';
import { expect, test } from 'vitest';
import { LEASE_MS, withFile } from './sites.js';

test('a close waits out the lease of a reader that it cannot reach, which then serves nothing', async () => {
  const sites = await withFile(['a1', 'a2']);
  await sites.read('a2');
  sites.simulation.cut('a', 'a2');
  expect(await sites.write('a1', 'two')).toBe('committed');
  await expect(sites.read('a2')).rejects.toThrow(/UNAVAILABLE.*"a" does not answer/);
});

test('a cut-off site keeps working, and converges afterwards', async () => {
  const sites = await withFile(['a1', 'b1', 'b2']);
  sites.isolate('b');
  await sites.settle(5 * LEASE_MS);
  expect(await sites.write('b1', 'two')).toBe('committed');
  expect([await sites.read('a1'), await sites.read('b2')]).toEqual(['one', 'two']);
  sites.simulation.heal();
  await sites.settle();
  expect(await sites.read('a1')).toBe('two');
});

test('a restarted server rebuilds from its clients and neighbours', async () => {
  const sites = await withFile(['a1', 'a2', 'b1']);
  await sites.write('b1', 'far', '/g');
  await sites.write('a1', 'two');
  sites.start('a');
  expect([await sites.read('a2'), await sites.read('a2', '/g')]).toEqual(['two', 'far']);
});

test('with a store, it also remembers a version whose holder is away', async () => {
  const sites = await withFile(['a1', 'a2'], { server: { store: memoryStore() } });
  sites.simulation.crash('a1');
  await sites.write('a2', 'two');
  sites.simulation.crash('a2');
  for (const id of ['a', 'a1']) sites.start(id);
  await expect(sites.read('a1')).rejects.toMatchObject({ code: 'UNAVAILABLE' });
});
