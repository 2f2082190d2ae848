import { faultyStore } from 'covey-cache/testing';
import { describe, expect, test } from 'vitest';
import { bytes, LEASE_MS, Sites } from './sites.js';

const keepRemovedMs = LEASE_MS;
const COLLECTED_MS = 14 * LEASE_MS;
const BLOCK = new Uint8Array(3000);
const keyOf = (store, end) => store.keys().find((key) => key.endsWith(end));
const copiesIn = (store) => store.keys().filter((key) => !key.endsWith('/ids'));
const listed = async (sites, id, path = '/') =>
  (await sites.until(sites.nodes[id].list(path))).map((info) => info.path);

/** Sites whose every node has a faulty store. */
async function sickly(clients, { server = {}, client = {} } = {}) {
  const sites = new Sites(clients, { server, client });
  for (const id of Object.keys(sites.nodes)) {
    sites.stores[id] = faultyStore();
    sites.start(id, { store: sites.stores[id] });
  }
  return sites.settle(2 * LEASE_MS);
}

/** Restarts a node whose errors are expected, and returns the list that they go to. */
function tolerate(sites, id, options) {
  const errors = [];
  sites.start(id, { store: sites.stores[id], ...options }).removeAllListeners('error');
  sites.nodes[id].on('error', (error) => errors.push(error));
  return errors;
}

describe("a server's store", () => {
  test.each([
    ['a damaged header', (store, key) => store.damage(key, 'header')],
    ['a damaged key', (store, key) => store.damage(key, 'key')],
    ['damaged content', (store, key) => store.damage(key, 7)],
    ['an entry that has vanished', (store, key) => store.delete(key)],
  ])('with %s removes no file, and brings none back', async (_, harm) => {
    const sites = await sickly(['a1', 'a2'], { server: { keepRemovedMs } });
    for (const path of ['/f', '/gone']) await sites.write('a1', 'one', path);
    sites.simulation.crash('a1');
    await sites.until(sites.nodes.a2.remove('/gone'));
    await sites.settle(COLLECTED_MS);
    sites.simulation.crash('a2');
    await harm(sites.stores.a, keyOf(sites.stores.a, '/f'));
    for (const id of ['a', 'a1']) sites.start(id, { store: sites.stores[id] });
    expect([await sites.read('a1'), await sites.read('a1', '/gone')]).toEqual(['one', undefined]);
    expect(sites.events).toEqual([{ at: 'a', name: 'damaged', entries: 1 }]);
  });

  test('with one entry from an older backup does not take the newer file for a removed one', async () => {
    const sites = await sickly(['a1'], { server: { keepRemovedMs } });
    await sites.write('a1', 'one');
    await sites.until(sites.nodes.a1.remove('/f'));
    const [store, key] = [sites.stores.a, keyOf(sites.stores.a, '/f')];
    const tombstone = store.peek(key);
    await sites.write('a1', 'two');
    await sites.settle(COLLECTED_MS);
    sites.simulation.crash('a1');
    await store.write(key, tombstone);
    sites.start('a', { store });
    await sites.settle(COLLECTED_MS);
    sites.start('a1');
    expect(await sites.read('a1')).toBe('two');
  });

  test('restored from a backup neither lists a file that was removed since, nor loses a new one', async () => {
    const sites = await sickly(['a1'], { server: { keepRemovedMs } });
    await sites.write('a1', 'one', '/old');
    const restore = sites.stores.a.snapshot();
    await sites.until(sites.nodes.a1.remove('/old'));
    await sites.write('a1', 'two', '/new');
    await sites.settle(COLLECTED_MS);
    restore();
    for (const id of ['a', 'a1']) sites.start(id, { store: sites.stores[id] });
    expect(await listed(sites, 'a1')).toEqual(['/new']);
  });

  test('that hangs delays one commit, is reported, and catches up afterwards', async () => {
    const sites = await sickly(['a1']);
    const errors = tolerate(sites, 'a');
    await sites.settle(2 * LEASE_MS);
    sites.stores.a.hang();
    expect(await sites.write('a1', 'one')).toBe('committed');
    await sites.settle(2 * LEASE_MS);
    const began = sites.simulation.now;
    await sites.write('a1', 'two!');
    expect(sites.simulation.now - began).toBeLessThan(10);
    expect(errors[0].message).toMatch(/store does not answer/);
    sites.stores.a.resume();
    await sites.settle(3 * LEASE_MS);
    for (const id of ['a', 'a1']) sites.start(id, { store: id === 'a' ? sites.stores.a : faultyStore() });
    expect(await sites.until(sites.nodes.a1.stat('/f'))).toMatchObject({ size: 4 });
  });
});

describe('a damaged copy', () => {
  test('that was the last leaves listings everywhere, stays in the store, and returns with a backup', async () => {
    const sites = await sickly(['a1', 'b1']);
    await sites.write('a1', 'one', '/d/f');
    const store = sites.stores.a1;
    const restore = store.snapshot();
    store.damage(keyOf(store, '/d/f'));
    sites.start('a1');
    await sites.settle(4 * LEASE_MS);
    expect(sites.events).toEqual([{ at: 'a1', name: 'damaged', path: '/d/f' }]);
    expect([await listed(sites, 'a1'), await listed(sites, 'b1'), copiesIn(store).length]).toEqual([[], [], 1]);
    restore();
    sites.start('a1');
    await sites.settle();
    expect([await listed(sites, 'b1'), await sites.read('b1', '/d/f')]).toEqual([['/d'], 'one']);
  });

  test('does not hide a file that an absent client has', async () => {
    const sites = await sickly(['a1', 'b1']);
    await sites.write('a1', 'one');
    await sites.settle();
    await sites.read('b1');
    sites.simulation.crash('b1');
    sites.stores.a1.damage(keyOf(sites.stores.a1, '/f'));
    await sites.settle(5 * LEASE_MS);
    sites.start('a1');
    await sites.settle(4 * LEASE_MS);
    expect(await listed(sites, 'a1')).toEqual(['/f']);
  });

  test('is no reason to evict a sound one', async () => {
    const sites = await sickly(['a1', 'a2']);
    await sites.write('a1', 'one');
    await sites.read('a2');
    sites.stores.a1.damage(keyOf(sites.stores.a1, '/f'), 20);
    sites.start('a2', { maxBytes: 0 });
    await sites.settle();
    expect(await sites.read('a1')).toBe('one');
  });

  test.each([0, 1])('of a version that the store has twice costs only itself: %i', async (which) => {
    const sites = await sickly(['a1']);
    const store = sites.stores.a1;
    await sites.until(sites.nodes.a1.writeFile('/f', new Uint8Array(5000)));
    const [key] = store.keys();
    await store.write(key.replace('/copies/', '/copies/1'), store.peek(key));
    store.damage(store.keys()[which], 5000);
    sites.start('a1');
    await sites.settle();
    expect(sites.nodes.a1.stats().files).toBe(1);
    expect(await sites.read('a1')).toHaveLength(5000);
  });

  test('at a successor is replaced before the client leaves', async () => {
    const sites = await sickly(['a1', 'a2']);
    await sites.write('a1', 'one');
    await sites.read('a2');
    sites.stores.a2.damage(keyOf(sites.stores.a2, '/f'), 20);
    await sites.until(sites.nodes.a1.close());
    expect(await sites.read('a2')).toBe('one');
  });
});

test.each([
  ['comes back with an empty store', (sites) => sites.start('a1', { store: faultyStore() })],
  ['had no store, and found no successor', (sites) => sites.until(sites.nodes.a1.close())],
])('the files of a client that %s are no longer listed', async (_, end) => {
  const sites = await Sites.ready(['a1'], { client: { store: undefined } });
  await sites.write('a1', 'one');
  await end(sites);
  await sites.settle(4 * LEASE_MS);
  sites.start('a2');
  expect(await listed(sites, 'a2')).toEqual([]);
});

describe('a full disk', () => {
  async function filledBy(writer) {
    const sites = await sickly(['a1', 'a2']);
    for (const path of ['/x', '/y', '/z']) {
      await sites.until(sites.nodes[writer].writeFile(path, BLOCK));
      await sites.read('a1', path);
    }
    // The note of the client's id would give way.
    await sites.stores.a1.delete(keyOf(sites.stores.a1, '/ids'));
    sites.stores.a1.capacityBytes = sites.stores.a1.usedBytes;
    return sites;
  }

  test("evicts readers' copies for a write", async () => {
    const sites = await filledBy('a2');
    expect(await sites.until(sites.nodes.a1.writeFile('/f', new Uint8Array(10_000)))).toMatchObject({
      outcome: 'committed',
    });
  });

  test('keeps a last copy, and refuses the write', async () => {
    const sites = await filledBy('a2');
    sites.simulation.crash('a2');
    await sites.settle(2 * LEASE_MS);
    await expect(sites.write('a1', 'one')).rejects.toThrow(/disk is full/);
    expect(sites.nodes.a1.stats().files).toBe(3);
  });

  test('lets a file be removed, which makes room', async () => {
    const sites = await filledBy('a1');
    await expect(sites.write('a1', 'one')).rejects.toThrow(/disk is full/);
    expect(await sites.until(sites.nodes.a1.remove('/x'))).toMatchObject({ outcome: 'committed' });
    expect([await sites.write('a1', 'one'), await sites.read('a2', '/x')]).toEqual(['committed', undefined]);
  });
});

describe("a client's store that hangs", () => {
  test('fails any number of calls within one timeout, and what lands late is not published', async () => {
    const sites = await sickly(['a1']);
    sites.stores.a1.hang();
    const began = sites.simulation.now;
    const writes = Array.from({ length: 200 }, (_, n) => sites.nodes.a1.writeFile(`/${n}`, bytes('one')));
    const results = await sites.until(Promise.allSettled(writes));
    expect(new Set(results.map(({ reason }) => reason?.code))).toEqual(new Set(['UNAVAILABLE']));
    expect(sites.simulation.now - began).toBeLessThan(7 * LEASE_MS);
    await sites.settle(5 * LEASE_MS);
    sites.stores.a1.resume();
    await sites.settle();
    expect(copiesIn(sites.stores.a1)).toEqual([]);
    expect(await sites.write('a1', 'one')).toBe('committed');
  });

  test('at the start lets close() end', async () => {
    const sites = await sickly(['a1']);
    sites.stores.a1.hang();
    const errors = tolerate(sites, 'a1');
    await sites.until(sites.nodes.a1.close());
    expect(errors).toMatchObject([{ code: 'UNAVAILABLE' }]);
  });

  test('keeps no other client from reading or backing up', async () => {
    const sites = await sickly(['a1', 'a2', 'a3'], { client: { copies: 2 } });
    await sites.write('a1', 'one');
    const [idle] = ['a2', 'a3'].filter((id) => sites.nodes[id].stats().files === 0);
    const sick = idle === 'a2' ? 'a3' : 'a2';
    sites.nodes[sick].removeAllListeners('error').on('error', () => {});
    sites.stores[sick].hang();
    expect(await sites.read(idle)).toBe('one');
    for (const path of ['/f', '/g', '/h']) expect(await sites.write('a1', 'two', path)).toBe('committed');
  });
});

test('a pause of the process is not taken for a hang of its store', async () => {
  const sites = await sickly(['a1']);
  const store = sites.stores.a1;
  store.hang(['list']);
  sites.start('a1');
  sites.simulation.pause('a1', 5 * LEASE_MS);
  sites.simulation.schedule(5 * LEASE_MS + 1, store.resume);
  expect(await sites.read('a1')).toBeUndefined();
});

test.each([
  ['is dead', (sites) => sites.simulation.crash('a1')],
  ['cannot be reached', (sites) => sites.simulation.cut('a1', 'a3')],
])('reads of files whose holder %s hold up no other read', async (_, lose) => {
  const sites = await Sites.ready(['a1', 'a2', 'a3']);
  const paths = Array.from({ length: 200 }, (_, n) => `/lost/${n}`);
  await sites.until(Promise.all(paths.map((path) => sites.nodes.a1.writeFile(path, bytes('')))));
  await sites.write('a2', 'one');
  lose(sites);
  const began = sites.simulation.now;
  for (const path of paths) sites.nodes.a3.readFile(path).catch(() => {});
  expect(await sites.read('a3')).toBe('one');
  expect(sites.simulation.now - began).toBeLessThan(LEASE_MS);
});

test.each(
  ['header', 'key', 'content'].flatMap((place) => [
    [place, 'a9', 0],
    [place, 'a9', 5],
    [place, 'b9', 0],
  ]),
)('a last copy with a damaged %s leaves listings when it returns as %s after %i leases', async (place, id, leases) => {
  const sites = await sickly(['a1', 'a2', 'a3', 'b1']);
  await sites.write('a1', 'one');
  await sites.write('a3', 'away', '/away');
  await sites.settle();
  const store = sites.stores.a1;
  for (const each of ['a1', 'a3']) sites.simulation.crash(each);
  const key = keyOf(store, '/f');
  store.damage(key, place === 'content' ? store.peek(key).length - 1 : place);
  await sites.settle(leases * LEASE_MS);
  sites.start(id, { store });
  await expect(sites.read('a2')).rejects.toThrow(/UNAVAILABLE/);
  await sites.settle(8 * LEASE_MS);
  expect([await listed(sites, 'a2'), await listed(sites, 'b1')]).toEqual([['/away'], ['/away']]);
});

test('an address that a client has left stands for whoever has it next', async () => {
  const sites = await sickly(['a1', 'a2']);
  sites.simulation.crash('a1');
  sites.start('a9', { store: sites.stores.a1 });
  await sites.settle(5 * LEASE_MS);
  sites.start('a1', { store: faultyStore() });
  await sites.write('a1', 'one');
  sites.simulation.crash('a1');
  sites.simulation.cut('a', 'a9');
  await sites.settle(5 * LEASE_MS);
  sites.simulation.heal();
  await sites.settle(5 * LEASE_MS);
  sites.start('a9', { store: sites.stores.a1 });
  await sites.settle(5 * LEASE_MS);
  expect(await listed(sites, 'a2')).toEqual(['/f']);
});

test("the note of a client's id gives way to a file on a full disk", async () => {
  const sites = await Sites.ready(['a1']);
  sites.start('a1', { store: faultyStore({ blockBytes: 4096, capacityBytes: 4096 }) });
  await sites.settle();
  expect(await sites.write('a1', 'one')).toBe('committed');
});
