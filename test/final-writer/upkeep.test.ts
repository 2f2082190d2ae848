import { memoryStore } from 'covey-cache';
import { expect, test } from 'vitest';
import { faultyStore } from '../../src/testing/faulty-store.js';
import { LEASE_MS, Sites, withFile } from './sites.js';

const twice = { client: { copies: 2 } };
const NOTICED_MS = 7 * LEASE_MS;
const keepers = (sites, ids) => ids.filter((id) => sites.nodes[id].stats().keptFiles > 0);

test.each(['writer', 'backup'])('the copy of a %s that dies is made again, and let go when it returns', async (who) => {
  const ids = ['a1', 'a2', 'b1'];
  const sites = await withFile(ids, twice);
  const [lost, survivor] = who === 'writer' ? ['a1', 'a2'] : ['a2', 'a1'];
  sites.simulation.crash(lost);
  await sites.settle(NOTICED_MS);
  expect(keepers(sites, [survivor, 'b1'])).toEqual([survivor, 'b1']);
  sites.start(lost);
  await sites.settle(NOTICED_MS);
  expect(keepers(sites, ids)).toEqual(['a1', 'a2']);
});

test('a backup that is lost with its whole site is made again', async () => {
  const sites = await withFile(['b1', 'a1', 'c1'], twice);
  const [backup] = keepers(sites, ['a1', 'c1']);
  const other = backup === 'a1' ? 'c1' : 'a1';
  sites.links = ['a', 'c'].map((site) => ['b', site, 50]);
  for (const id of sites.servers) sites.simulation.crash(id);
  for (const id of sites.servers) sites.start(id);
  await sites.settle(NOTICED_MS);
  for (const id of [backup, backup[0]]) sites.simulation.crash(id);
  await sites.settle(2 * NOTICED_MS);
  expect(keepers(sites, [other])).toEqual([other]);
});

test('a file that is short of copies gets one when a client appears', async () => {
  const sites = await withFile(['a1', 'a2'], twice);
  sites.simulation.crash('a2');
  await sites.settle(3 * NOTICED_MS);
  sites.start('a3');
  await sites.settle(4 * NOTICED_MS);
  expect(keepers(sites, ['a3'])).toEqual(['a3']);
});

test.each(['writer', 'backup'])('a %s that closes leaves as many copies as there were', async (who) => {
  const ids = ['a1', 'a2', 'a3', 'a4'];
  const sites = await withFile(ids, twice);
  const leaver = keepers(sites, ids)[who === 'writer' ? 0 : 1];
  await sites.until(sites.nodes[leaver].close());
  const others = ids.filter((id) => id !== leaver);
  expect(keepers(sites, others)).toHaveLength(2);
});

test('an heir lets go when the writer returns, even at another address', async () => {
  const sites = await withFile(['a1', 'b1'], { client: { maxBytes: 0 } });
  await sites.until(sites.nodes.a1.close());
  await sites.settle(NOTICED_MS);
  expect(keepers(sites, ['b1'])).toEqual(['b1']);
  sites.start('a9', { store: sites.stores.a1 });
  await sites.settle(NOTICED_MS);
  expect([sites.nodes.b1.stats().files, await sites.read('b1')]).toEqual([0, 'one']);
});

test('a site that moves to another address keeps its files and their privileges', async () => {
  const options = { server: { ordering: 'serial' } };
  const sites = await Sites.ready(['a1', 'b1'], options);
  const store = memoryStore();
  sites.start('b', { store });
  await sites.write('b1', 'one');
  await sites.settle();
  for (const id of ['b1', 'b']) sites.simulation.crash(id);
  Object.assign(sites, { servers: ['a', 'c'], links: [['a', 'c', 50]] });
  sites.start('a');
  sites.start('c', { store });
  sites.start('c1', { store: sites.stores.b1 });
  await sites.settle(2 * LEASE_MS);
  expect([await sites.read('a1'), await sites.write('c1', 'two')]).toEqual(['one', 'committed']);
});

test.each(['a', 'b'])('the site %s can be retired, and its files read, written and removed', async (site) => {
  const sites = await Sites.ready(['a1', 'b1'], { server: { ordering: 'serial', keepRemovedMs: LEASE_MS } });
  const rest = site === 'a' ? 'b' : 'a';
  await sites.write(`${site}1`, 'one');
  await sites.settle();
  for (const id of [`${site}1`, site]) await sites.until(sites.nodes[id].close());
  await sites.until(sites.nodes[rest].close());
  sites.start(rest, { links: [], store: memoryStore() });
  expect([await sites.read(`${rest}1`), await sites.write(`${rest}1`, 'two')]).toEqual(['one', 'committed']);
  expect(await sites.until(sites.nodes[`${rest}1`].remove('/f'))).toMatchObject({ outcome: 'committed' });
});

test("a backup at another site is let go when a slow one at the writer's site is saved after all", async () => {
  const ids = ['a1', 'a2', 'b1'];
  const sites = await Sites.ready(ids, twice);
  const store = faultyStore();
  sites.start('a2', { store, timeoutMs: 60 * LEASE_MS });
  await sites.settle();
  store.hang(['write']);
  expect(await sites.write('a1', 'one')).toBe('committed');
  await sites.settle(3 * LEASE_MS);
  expect(keepers(sites, ids)).toEqual(['a1', 'b1']);
  store.resume();
  await sites.settle(NOTICED_MS);
  expect(keepers(sites, ids)).toEqual(['a1', 'a2']);
});
