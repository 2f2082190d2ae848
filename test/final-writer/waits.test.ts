import { createFileClient, createSiteServer, memoryStore } from 'covey-cache';
import { Simulation } from 'covey-cache/testing';
import { expect, test } from 'vitest';
import { bytes, LEASE_MS, Sites } from './sites.js';

const never = () => new Promise(() => {});

test.each([
  ['latest-close', undefined],
  ['serial', undefined],
  ['serial', 1000],
])('calls wait out the start of the servers: %s, timeoutMs %s', async (ordering, timeoutMs) => {
  const simulation = new Simulation({ network: { latencyMs: 50 } });
  for (const id of ['a', 'b']) createSiteServer({ ...simulation.start(id).options, links: [['a', 'b', 50]], ordering });
  const files = createFileClient({ ...simulation.start('b1').options, server: 'b', timeoutMs });
  const calls = [files.readFile('/none'), files.list('/none'), files.writeFile('/f', bytes('one'))];
  expect(await simulation.until(Promise.all(calls))).toMatchObject([undefined, [], { outcome: 'committed' }]);
  expect(simulation.now).toBeLessThan(6000);
});

test('a write does not wait for ever for a backup that dies while it saves', async () => {
  const sites = await Sites.ready(['a1', 'a2'], { client: { copies: 2 } });
  sites.start('a2', { store: { ...memoryStore(), write: never } });
  await sites.settle(2 * LEASE_MS);
  const write = sites.nodes.a1.writeFile('/f', bytes('one')).catch((error) => error);
  await sites.settle(100);
  sites.simulation.crash('a2');
  expect(await sites.until(write)).toMatchObject({ code: 'UNAVAILABLE' });
});

test('a read does not wait for ever for a holder that dies while it sends', async () => {
  const sites = await Sites.ready(['a1', 'a2']);
  sites.start('a1', { store: { ...memoryStore(), read: never } });
  await sites.write('a1', 'one');
  const read = sites.nodes.a2.readFile('/f').catch((error) => error);
  await sites.settle(100);
  sites.simulation.crash('a1');
  expect(await sites.until(read)).toMatchObject({ code: 'UNAVAILABLE' });
});

test('close() does not wait for ever for a successor that dies while it saves', async () => {
  const sites = await Sites.ready(['a1', 'a2']);
  sites.start('a2', { store: { ...memoryStore(), write: never } });
  await sites.write('a1', 'one');
  await sites.settle(2 * LEASE_MS);
  const closing = sites.nodes.a1.close();
  await sites.settle(100);
  sites.simulation.crash('a2');
  await sites.until(closing);
  expect(sites.events).toMatchObject([{ name: 'stranded', paths: ['/f'] }]);
});
