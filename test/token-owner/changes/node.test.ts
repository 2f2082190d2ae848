import { createCache } from 'covey-cache';
import { memoryChanges, Simulation } from 'covey-cache/testing';
import { expect, test } from 'vitest';
import { deferred, failureOf, LEASE_MS, never, simulatedFleet } from '../simulated-fleet.js';

const MAX_LAG_MS = 2 * LEASE_MS;

/** A fleet in front of one value, which a test changes behind its back. */
async function following(ids, options = {}, world = {}) {
  const source = { value: 'old', loads: 0 };
  const feed = memoryChanges();
  const load = () => {
    source.loads++;
    return source.value;
  };
  const fleet = await simulatedFleet(ids, { changes: feed, load, ...options }, world);
  for (const id of ids) fleet[id].on('state', () => {});
  await fleet.until(fleet[ids[0]].sync());
  await fleet.run(10);
  return { fleet, feed, source };
}

/** One node, whose errors are collected from its start. */
function alone(changes, options = {}) {
  const simulation = new Simulation();
  const { clock, random } = simulation.start('a').options;
  const cache = createCache({ clock, random, leaseMs: LEASE_MS, changes, ...options });
  const errors = [];
  cache.on('error', (error) => errors.push(error.message)).on('state', () => {});
  return { simulation, cache, errors };
}

test('a commit invalidates its keys, tags and namespaces on every node, and nothing else', async () => {
  const { fleet, feed } = await following(['a', 'b', 'c']);
  const inner = fleet.c.namespace('shop').namespace('users');
  const other = fleet.c.namespace('other');
  await fleet.until(
    Promise.all([
      fleet.c.getMany(['gone', 'kept']),
      fleet.c.getOrSet('tagged', () => 1, { tags: ['t'] }),
      inner.setMany([
        ['gone', 1],
        ['kept', 1],
      ]),
      other.set('any', 1),
    ]),
  );
  feed.commit(
    { keys: ['gone'], tags: ['t'] },
    { namespace: ['shop', 'users'], keys: ['gone'] },
    { namespace: 'other' },
    { keys: [] },
  );
  await fleet.run(20);
  expect(['gone', 'tagged', 'kept'].map((key) => fleet.c.getCached(key))).toEqual([undefined, undefined, 'old']);
  expect([inner.getCached('gone'), inner.getCached('kept'), other.getCached('any')]).toEqual([undefined, 1, undefined]);
  feed.commit({});
  await fleet.until(fleet.b.sync());
  expect(fleet.c.getCached('kept')).toBeUndefined();
  expect(feed.readers).toBe(1);
});

test('while the feed stalls, copies are served for maxLagMs at most, and then every read goes to the loader', async () => {
  const { fleet, feed, source } = await following(['a', 'b']);
  await fleet.until(fleet.b.get('k'));
  const resume = feed.stall();
  source.value = 'new';
  feed.commit({ keys: ['k'] });
  await fleet.run(MAX_LAG_MS / 2);
  expect(fleet.b.getCached('k')).toBe('old');
  await fleet.run(MAX_LAG_MS / 2);
  const { a, b } = fleet;
  expect([await fleet.until(b.getEntry('k')), [...b.cachedKeys()]]).toEqual([undefined, []]);
  const reads = [b.getCached('k'), b.has('k'), a.get('k'), b.get('k'), b.update('k', (value) => value)];
  expect(await fleet.until(Promise.all(reads))).toEqual([undefined, false, 'new', 'new', 'new']);
  expect(b.stats()).toMatchObject({
    state: 'uncached',
    uncachedReads: 1,
    changes: { state: 'lagging', reading: false },
  });
  expect(b.stats().changes.lagMs).toBeGreaterThanOrEqual(MAX_LAG_MS);
  resume();
  await fleet.until(b.sync().then(() => b.get('k')));
  expect([b.getCached('k'), b.stats().state, b.stats().changes.state]).toEqual(['new', 'caching', 'current']);
});

test('while the feed lags, readers of a key share loads, but never one that began before them', async () => {
  const { simulation, cache } = alone({ id: 'hung', open: never });
  const [first, second] = [deferred(), deferred()];
  const loads = [first, second];
  const read = () => cache.getOrSet('k', () => loads.shift().promise);
  const early = failureOf(read());
  await simulation.run(1);
  const later = [read(), read(), read()];
  first.reject(new Error('down'));
  second.resolve('value');
  expect(await simulation.until(Promise.all([early, ...later]))).toEqual(['down', 'value', 'value', 'value']);
  expect(cache.stats()).toMatchObject({ loads: 2, entries: 0, state: 'starting' });
});

test('while the feed lags, a queued load whose readers have all given up is not run', async () => {
  const { simulation, cache } = alone({ id: 'hung', open: never }, { maxConcurrentLoads: 1 });
  const slow = deferred();
  const loaded = [];
  const load = (key) => {
    loaded.push(key);
    return key === 'slow' ? slow.promise : key;
  };
  const controller = new AbortController();
  const read = (key, signal) => cache.getOrSet(key, load, { signal });
  const first = read('slow');
  const givenUp = ['abandoned', 'wanted again'].map((key) => failureOf(read(key, controller.signal)));
  await simulation.run(1);
  controller.abort(new Error('enough'));
  const again = read('wanted again');
  slow.resolve('slow');
  const results = await simulation.until(Promise.all([first, ...givenUp, again]));
  expect(results).toEqual(['slow', 'enough', 'enough', 'wanted again']);
  expect(loaded).toEqual(['slow', 'wanted again']);
});

test('one change may name more tags than one entry can have', async () => {
  const feed = memoryChanges();
  const { simulation, cache, errors } = alone(feed);
  await simulation.until(cache.sync());
  await simulation.until(Promise.all([cache.set('kept', 1), cache.set('gone', 1, { tags: ['t499'] })]));
  feed.commit({ tags: Array.from({ length: 500 }, (_, n) => `t${n}`) });
  await simulation.until(cache.sync());
  expect([errors, [...cache.cachedKeys()]]).toEqual([[], ['kept']]);
});

test('a stream that breaks loses its changes, so the next reader clears', async () => {
  const { fleet, feed, source } = await following(['a', 'b']);
  const errors = [];
  fleet.a.removeAllListeners('error').on('error', (error) => errors.push(error.message));
  await fleet.until(fleet.b.get('k'));
  feed.disconnect();
  source.value = 'new';
  expect(await fleet.until(fleet.b.sync().then(() => fleet.b.get('k')))).toBe('new');
  expect([errors, fleet.b.stats().changes.reading]).toEqual([['UNAVAILABLE: the feed was disconnected.'], true]);
});

test('the reader stays when a member with a lower id joins, so nothing is cleared', async () => {
  const { fleet, feed } = await following(['b', 'c'], {}, { membership: true });
  const keys = Array.from({ length: 20 }, (_, n) => `k${n}`);
  await fleet.until(fleet.c.getMany(keys));
  fleet.start('a');
  await fleet.run(3 * LEASE_MS);
  expect([feed.readers, fleet.a.stats().changes]).toMatchObject([1, { state: 'current', reading: false }]);
  expect(keys.filter((key) => fleet.c.getCached(key))).toEqual(keys);
});

test('sync waits for the reader of another mapping, and not for a node without a feed', async () => {
  const { fleet, source } = await following(['a', 'b', 'c']);
  const other = memoryChanges({ id: 'other' });
  await fleet.until(Promise.all([fleet.b.close(), fleet.c.close()]));
  fleet.start('b', { changes: other });
  fleet.start('c', { changes: undefined });
  await fleet.until(fleet.b.sync().then(() => fleet.b.get('k')));
  const resume = other.stall();
  source.value = 'new';
  other.commit({ keys: ['k'] });
  fleet.simulation.schedule(500, resume);
  expect(await fleet.time(fleet.a.sync())).toBeGreaterThanOrEqual(500);
  expect(fleet.b.getCached('k')).toBeUndefined();
  expect(fleet.c.stats()).toMatchObject({ droppedFrames: 0 });
});

test('after the engine has lost its record, sync waits until a node of the old view can no longer serve', async () => {
  const { fleet, source } = await following(['a', 'b'], {}, { membership: true });
  const other = memoryChanges({ id: 'other' });
  await fleet.until(Promise.all([fleet.a.close(), fleet.b.close()]));
  fleet.start('a', { peers: fleet.engine.connect({ id: 'a', sleep: fleet.sleep }, false) });
  fleet.start('b', { changes: other }).on('state', () => {});
  await fleet.run(3 * LEASE_MS);
  const key = fleet.keyOf('b');
  await fleet.until(fleet.b.get(key));
  expect(fleet.b.getCached(key)).toBe('old');
  fleet.simulation.cut('b', 'engine');
  other.stall();
  fleet.engine.record = undefined;
  source.value = 'new';
  await fleet.until(fleet.a.sync());
  expect(fleet.b.getCached(key)).toBeUndefined();
});

test('a node that was out of the view during a sync serves nothing from before it when it is back', async () => {
  const { fleet, source } = await following(['a', 'b'], { maxLagMs: 20 * LEASE_MS }, { membership: true });
  const other = memoryChanges({ id: 'other' });
  await fleet.until(fleet.b.close());
  fleet.start('b', { changes: other }).on('state', () => {});
  const key = fleet.keyOf('a');
  await fleet.until(fleet.b.sync().then(() => fleet.b.get(key)));
  other.stall();
  const heal = fleet.simulation.cut('b', 'engine');
  await fleet.run(2.5 * LEASE_MS);
  source.value = 'new';
  await fleet.until(fleet.a.sync());
  heal();
  for (let step = 0; step < 30; step++) {
    await fleet.run(LEASE_MS / 10);
    expect(await fleet.until(fleet.b.get(key))).toBe('new');
  }
});

test('a node never serves what a node without its feed has loaded', async () => {
  const { fleet, source } = await following(['a', 'b']);
  await fleet.until(fleet.b.close());
  fleet.start('b', { changes: undefined });
  await fleet.until(fleet.a.sync().then(() => fleet.b.get('k')));
  source.value = 'new';
  expect(await fleet.until(fleet.a.get('k'))).toBe('new');
});

test('a client with the feed gets peer hits and can sync, but never reads the feed', async () => {
  const { fleet, feed, source } = await following(['b']);
  const client = fleet.start('a', { role: 'client' });
  await fleet.until(client.sync().then(() => fleet.b.get('k')));
  expect([await fleet.until(client.get('k')), source.loads, client.stats().changes.reading]).toEqual(['old', 1, false]);
  feed.stall();
  source.value = 'new';
  await fleet.run(MAX_LAG_MS);
  expect(await fleet.until(client.get('k'))).toBe('new');
});

test('more changes than can be under way at once become a clear', async () => {
  const { fleet, feed } = await following(['a']);
  await fleet.until(fleet.a.get('k'));
  const many = (prefix) => ({ keys: Array.from({ length: 6000 }, (_, n) => prefix + n) });
  feed.commit(many('x'), many('x'));
  await fleet.until(fleet.a.sync());
  expect(fleet.a.getCached('k')).toBe('old');
  feed.commit(many('x'), many('y'));
  await fleet.until(fleet.a.sync());
  expect(fleet.a.getCached('k')).toBeUndefined();
});

test('a feed that cannot open is reported once, is tried again, and is quoted by sync', async () => {
  let tries = 0;
  const open = () => {
    tries++;
    throw new Error('wrong password.');
  };
  const { simulation, cache, errors } = alone({ id: 'broken', open });
  await expect(simulation.until(cache.sync())).rejects.toThrow(/UNAVAILABLE: could not sync.*wrong password/);
  expect(errors).toEqual(['wrong password.']);
  expect(tries).toBeGreaterThan(3);
  expect(tries).toBeLessThan(12);
});

test('a stream that falls silent is closed and opened again, with more patience each time', async () => {
  const openedAt = [];
  const signals = [];
  const open = async ({ signal }) => {
    openedAt.push(Math.round(simulation.now / LEASE_MS));
    signals.push(signal);
    return { catchUp: never };
  };
  const { simulation, cache } = alone({ id: 'silent', open: (listener) => Promise.resolve(listener).then(open) });
  await simulation.run(22 * LEASE_MS);
  expect(openedAt).toEqual([0, 3, 9, 21]);
  expect(signals.map(({ aborted }) => aborted)).toEqual([true, true, true, false]);
  await simulation.until(cache.close());
  expect(signals[3].aborted).toBe(true);
});

test('warnings are limited, and do not crowd out a failure', async () => {
  const feed = memoryChanges();
  const { simulation, cache, errors } = alone(feed);
  await simulation.until(cache.sync());
  for (let n = 0; n < 200; n++) feed.commit({ keys: [Math.floor(n / 2)] });
  feed.disconnect();
  expect([errors.length, errors.at(-1)]).toEqual([65, 'UNAVAILABLE: the feed was disconnected.']);
});

test('a sync can be given up, and ends with the cache', async () => {
  const { simulation, cache } = alone({ id: 'hung', open: never });
  const controller = new AbortController();
  const calls = [cache.sync({ signal: controller.signal }), cache.sync()].map(failureOf);
  controller.abort(new Error('enough'));
  await simulation.until(cache.close());
  expect(await Promise.all([...calls, failureOf(cache.sync())])).toEqual(['enough', 'CLOSED', 'CLOSED']);
});

test('bad options are refused by name', async () => {
  expect(() => createCache({ maxLagMs: 5 })).toThrow(/maxLagMs must be left out without changes/);
  for (const maxLagMs of [0, Infinity, '5'])
    expect(() => createCache({ changes: memoryChanges(), maxLagMs })).toThrow(/maxLagMs must be a number/);
  expect(() => createCache({ changes: {} })).toThrow(/changes must be an object with the methods open/);
  expect(() => createCache({ changes: { open() {} } })).toThrow(/changes\.id must be a string/);
  await expect(createCache().sync()).rejects.toThrow(/sync needs a change feed/);
  await expect(alone(memoryChanges()).cache.sync({ sigal: 1 })).rejects.toThrow(/no option "sigal"/);
});
