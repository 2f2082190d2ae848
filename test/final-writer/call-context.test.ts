import { AsyncLocalStorage } from 'node:async_hooks';
import { memoryStore } from 'covey-cache';
import { expect, test } from 'vitest';
import { STORE_CONCURRENCY } from '../../src/final-writer/limits.js';
import { bytes, LEASE_MS, Sites } from './sites.js';

const tenant = new AsyncLocalStorage();
/** So many that most of their store operations wait in a queue, behind those of other tenants. */
const TENANTS = Array.from({ length: 2 * STORE_CONCURRENCY }, (_, n) => `tenant-${n}-`);

/** Restarts a node on a slow store, which notes for each operation whose file it is about and whose context it is in. */
function spyOn(sites, id) {
  const store = memoryStore();
  const owners = new Map();
  const seen = [];
  const spied =
    (method) =>
    async (key, ...args) => {
      const name = key.split('/').at(-1);
      const owner =
        method === 'write' &&
        Buffer.concat([args[0]].flat())
          .toString('latin1')
          .match(/tenant-\d+-/)?.[0];
      if (owner) owners.set(name, owner);
      // A client notes its id at its start, which is no call's work.
      if (name === 'ids') expect(tenant.getStore()).toBeUndefined();
      else seen.push({ method, owner: owners.get(name), context: tenant.getStore() });
      await sites.simulation.sleep(10);
      return store[method](key, ...args);
    };
  const spy = { ...store, read: spied('read'), write: spied('write'), delete: spied('delete') };
  tenant.run('creator', () => sites.start(id, { store: spy }));
  return seen;
}

const asEach = (sites, call) =>
  sites.until(Promise.all(TENANTS.map((name) => tenant.run(name, () => call(`/${name}`)))));
const contextsOf = (seen) => new Set(seen.map(({ context }) => context));

test("a call's store operations run in its own context", async () => {
  const sites = new Sites(['a1', 'a2', 'a3'], { server: { ordering: 'serial' }, client: { copies: 2 } });
  const writer = spyOn(sites, 'a1');
  await sites.settle(2 * LEASE_MS);
  await asEach(sites, (path) => sites.nodes.a1.writeFile(path, bytes('one')));
  await asEach(sites, (path) => sites.nodes.a1.readFile(path));
  // Each write is saved, read for its backup and marked as accepted. Each read loads it.
  expect(writer).toHaveLength(4 * TENANTS.length);
  expect(writer.filter(({ owner, context }) => !owner || owner !== context)).toEqual([]);
});

test("a fetch is saved in its reader's context, and served in no caller's", async () => {
  const sites = new Sites(['a1', 'a2']);
  const [writer, reader] = [spyOn(sites, 'a1'), spyOn(sites, 'a2')];
  await asEach(sites, (path) => sites.nodes.a1.writeFile(path, bytes('one')));
  writer.length = 0;
  await asEach(sites, (path) => sites.nodes.a2.readFile(path));
  expect(reader.map(({ context }) => context)).toEqual(reader.map(({ owner }) => owner));
  expect([contextsOf(reader), contextsOf(writer)]).toEqual([new Set(TENANTS), new Set([undefined])]);
});

test("a fetch that several calls share is saved in no caller's context", async () => {
  const sites = new Sites(['a1', 'a2']);
  const reader = spyOn(sites, 'a2');
  await sites.write('a1', 'one');
  await asEach(sites, () => sites.nodes.a2.readFile('/f'));
  expect(reader).toMatchObject([{ method: 'write', context: undefined }]);
});

test("deletions, events and a server's store are in no caller's context", async () => {
  const sites = new Sites(['a1']);
  const [server, client] = [spyOn(sites, 'a'), spyOn(sites, 'a1')];
  const events = [];
  tenant.run('listener', () => sites.nodes.a1.on('change', () => events.push({ context: tenant.getStore() })));
  for (const content of ['one', 'two']) await asEach(sites, (path) => sites.nodes.a1.writeFile(path, bytes(content)));
  await sites.settle();
  for (const seen of [server, events, client.filter(({ method }) => method === 'delete')]) {
    expect(contextsOf(seen)).toEqual(new Set([undefined]));
  }
});
