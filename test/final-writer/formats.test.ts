import { readFileSync } from 'node:fs';
import { memoryStore } from 'covey-cache';
import { expect, test } from 'vitest';
import { decode } from '../../src/core/encoding/fields.js';
import { readBytes } from '../../src/core/stores.js';
import { codec } from '../../src/final-writer/wire.js';
import { bytes, Sites } from './sites.js';

const fixture = (name) => JSON.parse(readFileSync(new URL(`fixtures/${name}.json`, import.meta.url), 'utf8'));

async function storeOf(blobs, change = (blob) => blob) {
  const store = memoryStore();
  for (const [key, hex] of Object.entries(blobs)) await store.write(key, change(Buffer.from(hex, 'hex')));
  return store;
}

test('recorded messages still mean the same', () => {
  const recorded = [...fixture('wire-1'), ...fixture('wire-2')];
  expect(recorded.length).toBeGreaterThan(25);
  for (const { hex, message } of recorded) expect(decode(codec, Buffer.from(hex, 'hex'))).toEqual(message);
});

test('stores of format 1 still open', async () => {
  const { server, client } = fixture('stores-1');
  const sites = new Sites(['a1'], { server: { ordering: 'serial', store: await storeOf(server) } });
  expect(await sites.until(sites.nodes.a1.list('/'))).toMatchObject([{ path: '/f', size: 3 }]);
  sites.start('a1', { store: await storeOf(client) });
  expect(await sites.read('a1')).toBe('one');
});

test('stores with a conflict, a seal and a collected tombstone still open', async () => {
  const { server, client } = fixture('stores-1-conflicts');
  const sites = new Sites(['a1'], {
    server: { store: await storeOf(server) },
    client: { store: await storeOf(client) },
  });
  const conflicts = await sites.until(sites.nodes.a1.conflicts());
  expect(conflicts).toMatchObject([{ path: '/f', mine: bytes('mine'), theirs: { data: bytes('theirs') } }]);
  expect([sites.events, sites.nodes.a1.stats().files]).toEqual([[], 2]);
});

test('a store of a later format is refused and left alone', async () => {
  const { client } = fixture('stores-1');
  const store = await storeOf(client, (blob) => blob.fill(2, 0, 1));
  const sites = new Sites(['a1'], { client: { store } });
  await expect(sites.settle()).rejects.toThrow(/has format 2/);
  for (const key of Object.keys(client)) expect(await store.read(key)).toBeDefined();
});

test("a client's ids are stored in format 1, and its former ones go once the server has them", async () => {
  const sites = await Sites.ready(['a1']);
  const store = sites.stores.a1;
  const stored = async () => Buffer.from(await readBytes(store, 'file-client/"default"/ids')).toString('hex');
  sites.simulation.cut('a', 'a9');
  sites.simulation.crash('a1');
  sites.start('a9', { store });
  await sites.settle();
  expect(await stored()).toBe('010000000702046139046131');
  sites.simulation.heal();
  await sites.settle();
  expect(await stored()).toBe('010000000401046139');
});
