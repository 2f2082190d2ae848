import { memoryStore, peerOf, SiteServer } from 'covey-cache';
import { expect, test } from 'vitest';
import { bytes, LEASE_MS, Sites, withFile } from './sites.js';

const keepRemovedMs = 5 * LEASE_MS;

async function restart(sites, id) {
  await sites.until(sites.nodes[id].close());
  sites.start(id);
}

test.each([
  ['a neighbour', ['a1', 'b1'], () => undefined],
  ['its store', ['a1'], memoryStore],
])('a server that is closed leaves no permanent tombstone, with the help of %s', async (_, clients, store) => {
  const sites = await Sites.ready(clients, { server: { keepRemovedMs, store: store() } });
  await sites.write('a1', 'one');
  await restart(sites, 'a');
  await sites.until(sites.nodes.a1.remove('/f'));
  await sites.settle(5 * keepRemovedMs);
  for (const id of sites.servers) expect(sites.nodes[id].stats().entries).toBe(0);
  expect(sites.nodes.a1.stats().files).toBe(0);
});

test('a new file that is being saved when its server is closed is not taken for a removed one', async () => {
  const sites = await Sites.ready(['a1', 'b1'], { server: { keepRemovedMs } });
  const store = memoryStore();
  const write = (...args) => sites.simulation.sleep(LEASE_MS).then(() => store.write(...args));
  const writing = sites.start('a1', { store: { ...store, write } }).writeFile('/f', bytes('one'));
  await sites.settle(LEASE_MS / 2);
  await restart(sites, 'a');
  expect(await sites.until(writing)).toMatchObject({ outcome: 'committed' });
  await sites.settle();
  expect(await sites.read('b1')).toBe('one');
});

test.each(['latest-close', 'serial'])('%s: no series of old copies brings a removed file back', async (ordering) => {
  const sites = await Sites.ready(['a1', 'a2', 'a3'], { server: { ordering, keepRemovedMs: LEASE_MS } });
  await sites.write('a1', 'one');
  sites.simulation.crash('a1');
  await sites.write('a2', 'two');
  sites.simulation.crash('a2');
  await sites.until(sites.nodes.a3.remove('/f'));
  await sites.settle(30 * LEASE_MS);
  expect(sites.nodes.a.stats().entries).toBe(0);
  for (const id of ['a1', 'a2']) {
    sites.start(id);
    await sites.settle();
  }
  expect([await sites.read('a1'), await sites.read('a2'), await sites.read('a3')]).toEqual([
    undefined,
    undefined,
    undefined,
  ]);
});

test('an old removal that comes back does not let a later copy in behind it', async () => {
  const sites = await Sites.ready(['a1', 'a2', 'a3'], { server: { keepRemovedMs: LEASE_MS } });
  await sites.write('a1', 'one');
  await sites.until(sites.nodes.a1.remove('/f'));
  sites.simulation.crash('a1');
  await sites.write('a2', 'two');
  sites.simulation.crash('a2');
  await sites.until(sites.nodes.a3.remove('/f'));
  await sites.settle(30 * LEASE_MS);
  for (const id of ['a1', 'a2']) {
    sites.start(id);
    await sites.settle();
  }
  expect(await sites.read('a3')).toBeUndefined();
});

test.each(['latest-close', 'serial'])('%s: a collected tombstone lets no old copy come back', async (ordering) => {
  const sites = await withFile(['a1', 'a2', 'b1'], { server: { ordering, keepRemovedMs: LEASE_MS } });
  await sites.write('a1', 'stays', '/other');
  sites.simulation.crash('a1');
  await sites.until(sites.nodes.b1.remove('/f'));
  await sites.settle(30 * LEASE_MS);
  expect([sites.nodes.a.stats().entries, sites.nodes.b.stats().entries, sites.nodes.b1.stats().files]).toEqual([
    1, 1, 0,
  ]);
  sites.start('a1');
  await sites.settle();
  expect([await sites.read('a1'), await sites.read('b1'), await sites.read('b1', '/other')]).toEqual([
    undefined,
    undefined,
    'stays',
  ]);
  expect(await sites.write('b1', 'anew')).toBe('committed');
});

test('a tombstone stays while a site is cut off', async () => {
  const sites = await withFile(['a1', 'b1'], { server: { keepRemovedMs: LEASE_MS } });
  sites.isolate('b');
  await sites.write('b1', 'unheard of');
  await sites.until(sites.nodes.a1.remove('/f'));
  await sites.settle(30 * LEASE_MS);
  sites.simulation.heal();
  await sites.settle(2 * LEASE_MS);
  expect(await sites.read('b1')).toBeUndefined();
  expect(sites.eventsNamed('superseded')).toMatchObject([{ mine: bytes('unheard of') }]);
});

test('a file that a restarted server never heard of is not taken for a removed one', async () => {
  const sites = await withFile(['a1', 'a2'], { server: { keepRemovedMs: LEASE_MS } });
  sites.simulation.crash('a1');
  sites.start('a');
  await sites.settle(30 * LEASE_MS);
  sites.start('a1');
  expect(await sites.read('a1')).toBe('one');
});

const stampAt = (time) => ({ time, site: 's', run: 1 });

/** The version that a server answers a fetch with, if its version vector covers `known` and its catalog has `files`. */
function answerToFetch(files, known) {
  const server = new SiteServer({ id: 's', links: [], leaseMs: LEASE_MS, durable: true });
  const from = peerOf('file-client', 'a');
  server.step(0, { type: 'start' });
  server.step(0, { type: 'loaded', files, progress: [stampAt(100), { ...stampAt(100), run: 2 }] });
  server.step(LEASE_MS, { type: 'tick' });
  server.step(LEASE_MS, { type: 'peer-up', peer: from, incarnation: 1 });
  const message = { type: 'fetch', path: '/f', id: 1, attempt: 0, known, held: true };
  const outputs = server.step(LEASE_MS, { type: 'message', from, message });
  return outputs.find((output) => output.message?.type === 'current').message.version;
}

test('a write that is published late wins over an earlier removal whose tombstone is still there', () => {
  const removal = { stamp: stampAt(10), modifiedAt: 0, ancestors: [stampAt(5)] };
  const late = { stamp: stampAt(20), size: 3, modifiedAt: 0, ancestors: [] };
  expect(answerToFetch([{ path: '/f', version: removal }], late)).toEqual(late);
});

test('an old copy gets a stand-in tombstone, and a stand-in that comes back is taken as it is', () => {
  const standIn = answerToFetch([], { stamp: stampAt(20), size: 3, modifiedAt: 0, ancestors: [] });
  expect(standIn.size).toBeUndefined();
  expect(answerToFetch([], standIn)).toEqual(standIn);
});
