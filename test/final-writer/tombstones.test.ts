import { memoryStore } from 'covey-cache';
import { expect, test } from 'vitest';
import { bytes, LEASE_MS, Sites } from './sites.js';

const keepRemovedMs = 5 * LEASE_MS;

async function restart(sites, id) {
  await sites.until(sites.nodes[id].close());
  sites.start(id);
}

test.each([
  ['a neighbour', ['a1', 'b1'], () => undefined],
  ['its store', ['a1'], memoryStore],
])('a server that is closed leaves no lasting tombstone, with the help of %s', async (_, clients, store) => {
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
