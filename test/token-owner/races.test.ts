import { TokenOwner } from 'covey-cache';
import { Workbench } from 'covey-cache/testing';
import { expect, test } from 'vitest';
import { deferred, failureOf, LEASE_MS, simulatedFleet } from './simulated-fleet.js';
import { keysOf, scenario } from './workbench-fleet.js';

const THREE = ['a', 'b', 'c'];

test('a master that was forwarded in an earlier view is not kept, even if its key has the same owner again', async () => {
  const fleet = await simulatedFleet(['a', 'b'], { maxEntries: 1 }, { membership: true });
  const ofA = keysOf('a', ['a', 'b'], 50);
  const key = keysOf('c', THREE, 50).find((each) => ofA.includes(each));
  const other = keysOf('a', THREE)[0];
  await fleet.until(fleet.a.set(key, 'old'));
  await fleet.run(10);
  const heal = fleet.simulation.cut('a', 'b', { oneWay: true });
  await fleet.until(fleet.a.set(other, 'evicts the first'));
  expect(fleet.a.stats().forwards).toBe(1);

  fleet.start('c');
  await fleet.until(fleet.c.delete(key));
  await fleet.until(fleet.c.close());
  heal();
  await fleet.run(2 * LEASE_MS);
  expect(fleet.b.getCached(key)).toBeUndefined();
});

test("a refresh in a namespace keeps the entry's tags", async () => {
  let source = 'old';
  const fleet = await simulatedFleet(THREE, { ttlMs: 1000, refreshAheadMs: 500 });
  const users = fleet.a.namespace('users', { load: () => source });
  await fleet.until(users.set('k', source, { tags: ['team'] }));
  await fleet.run(600);
  await fleet.until(users.get('k'));
  await fleet.run(20);
  source = 'new';
  await fleet.until(fleet.b.deleteByTag('team'));
  expect(await fleet.until(users.get('k'))).toBe('new');
});

test('close finishes a write whose token comes after it began', async () => {
  let source = 'old';
  const write = async (_key, value) => {
    await fleet.sleep(100);
    source = value;
  };
  const fleet = await simulatedFleet(THREE, { load: () => source, write });
  const key = fleet.keyOf('b');
  const set = failureOf(fleet.a.set(key, 'new'));
  await fleet.until(fleet.a.close());
  await fleet.until(fleet.c.get(key));
  await fleet.run(5 * LEASE_MS);
  expect([await fleet.until(fleet.c.get(key)), await set]).toEqual([source, source === 'new' ? 'no error' : 'CLOSED']);
});

test('close writes back every set that resolved', async () => {
  let source = 'old';
  const write = async (_key, value) => {
    await fleet.sleep(100);
    source = value;
  };
  const fleet = await simulatedFleet(THREE, { write, writeBackMs: 10_000 });
  const set = failureOf(fleet.a.set(fleet.keyOf('b'), 'new'));
  await fleet.until(fleet.a.close());
  expect(source).toBe((await set) === 'no error' ? 'new' : 'old');
});

test("a client's overlapping write-back sets all settle", async () => {
  const fleet = await simulatedFleet(THREE, { write: () => {}, writeBackMs: 100 });
  const client = fleet.start('client', { role: 'client' });
  await fleet.until(client.set('k', 1));
  await fleet.simulation.until(Promise.all([client.set('k', 2), client.set('k', 3)]), 10 * LEASE_MS);
  expect(await fleet.until(fleet.a.get('k'))).toBe(3);
});

test("a client's write-back set settles when its key is wanted at once", async () => {
  const fleet = await simulatedFleet(THREE, { write: () => {}, writeBackMs: 100 });
  const client = fleet.start('client', { role: 'client' });
  await fleet.until(fleet.a.watch('k', () => {}));
  expect(await fleet.simulation.until(failureOf(client.set('k', 1)), 10 * LEASE_MS)).toBe('no error');
});

test('a watcher hears of a deleteByTag that voids a load', async () => {
  const fleet = await simulatedFleet(THREE);
  const load = deferred();
  let notices = 0;
  await fleet.until(fleet.a.watch('k', () => notices++));
  const read = fleet.a.getOrSet('k', () => load.promise, { tags: ['team'] });
  await fleet.run(20);
  await fleet.until(fleet.b.deleteByTag('team'));
  load.resolve('old');
  await fleet.until(read);
  await fleet.run(LEASE_MS);
  expect(notices).toBeGreaterThan(0);
});

test('a watcher hears of a clear when no node has its key', async () => {
  const fleet = await simulatedFleet(THREE);
  let notices = 0;
  await fleet.until(fleet.a.watch('k', () => notices++));
  await fleet.until(fleet.b.clear());
  await fleet.run(LEASE_MS);
  expect(notices).toBeGreaterThan(0);
});

test('write-back keeps a declared order when the earlier set still waits for its token', async () => {
  const written = [];
  const fleet = await simulatedFleet(THREE, { write: (key) => void written.push(key), writeBackMs: 100 });
  const [first, second] = [fleet.keyOf('b'), fleet.keyOf('a')];
  await fleet.until(Promise.all([fleet.a.set(first, 1), fleet.a.set(second, 2, { after: [first] })]));
  await fleet.run(LEASE_MS);
  expect(written).toEqual([first, second]);
});

test('an update that is aborted before its change runs leaves the value alone', async () => {
  const fleet = await simulatedFleet(THREE);
  const key = fleet.keyOf('c');
  await fleet.until(fleet.a.set(key, 41));
  const controller = new AbortController();
  const aborted = failureOf(fleet.b.update(key, (n) => n + 1, { signal: controller.signal }));
  controller.abort();
  await fleet.until(aborted);
  await fleet.run(20);
  expect(await fleet.until(fleet.a.get(key))).toBe(41);
});

test("a client's read is not starved by its own writes", async () => {
  const fleet = await simulatedFleet(THREE);
  const client = fleet.start('client', { role: 'client' });
  await fleet.until(client.set('k', 0));
  let writing = true;
  const writes = (async () => {
    for (let n = 0; writing; await fleet.sleep(0.5)) void client.set('k', ++n);
  })();
  await fleet.run(5);
  const read = await fleet.until(Promise.race([client.get('k'), fleet.sleep(LEASE_MS).then(() => 'starved')]));
  writing = false;
  await fleet.until(writes);
  expect(read).not.toBe('starved');
});

test('the invalidation that an aborted write leaves is not undone by an earlier set', async () => {
  let source = 'old';
  const fleet = await simulatedFleet(THREE, { load: () => source });
  const key = fleet.keyOf('b');
  const controller = new AbortController();
  const earlier = fleet.a.set(key, source);
  source = 'new';
  const aborted = failureOf(fleet.a.invalidate(key, { signal: controller.signal }));
  controller.abort();
  await fleet.until(Promise.all([earlier, aborted]));
  await fleet.run(LEASE_MS);
  expect(await fleet.until(fleet.c.get(key))).toBe('new');
});

test('a read is not starved by deletes from other nodes', async () => {
  const fleet = await simulatedFleet(['a', 'b', 'c', 'd'], { load: () => 'value', write: () => fleet.sleep(10) });
  const key = fleet.keyOf('a');
  let deleting = true;
  const deletes = THREE.map(async (id) => {
    while (deleting) await fleet[id].delete(key);
  });
  await fleet.run(50);
  const read = await fleet.until(Promise.race([fleet.d.get(key), fleet.sleep(5 * LEASE_MS).then(() => 'starved')]));
  deleting = false;
  await fleet.until(Promise.all(deletes));
  expect(read).toBe('value');
});

test('a load that still waits for its turn is dropped when its last caller gives up', async () => {
  const fleet = await simulatedFleet(['a'], { maxConcurrentLoads: 1, load: () => fleet.sleep(100).then(() => 1) });
  for (let n = 0; n < 200; n++) {
    const controller = new AbortController();
    void failureOf(fleet.a.get(`k${n}`, { signal: controller.signal }));
    controller.abort();
  }
  expect(await fleet.time(fleet.a.get('wanted'))).toBeLessThan(LEASE_MS);
});

test('a token that was borrowed before joining is lost when its key moves, and no lock starts before joining', () => {
  const ids = ['a', 'b', 'c'];
  const [key] = keysOf('b', ids);
  const bench = new Workbench(Object.fromEntries(ids.map((id) => [id, new TokenOwner({ id })])));
  const show = (nodes, number) => {
    const members = ids.slice(0, number).map((id) => ({ id, incarnation: id }));
    for (const id of nodes) {
      const joined = members.some((member) => member.id === id);
      bench.step(id, { type: 'view', view: { epoch: 'e', number, members, joined, trusted: true, validUntil: 5000 } });
    }
    bench.settle();
  };
  const outcomes = () =>
    bench.outputs.filter(({ output }) => 'call' in output).map(({ output }) => [output.call, output.type]);
  for (const id of ids) bench.step(id, { type: 'start', wallTime: 0 });
  show(['a', 'c'], 1);
  bench.step('c', { type: 'borrow', call: 1, key, purpose: 'update' });
  bench.step('c', { type: 'borrow', call: 2, key: 'a lock', purpose: 'lock' }).settle();
  expect(outcomes()).toEqual([[1, 'resolve']]);
  show(['a', 'b'], 2);
  bench.step('b', { type: 'put', call: 3, key, item: { value: 'b' } }).settle();
  show(ids, 3);
  bench.step('c', { type: 'commit', call: 4, token: 1, item: { value: 'c' } }).settle();
  expect(Object.fromEntries(outcomes())).toEqual({ 1: 'resolve', 2: 'resolve', 3: 'resolve', 4: 'reject' });
});

test('a load that starts just before a removal is asked for is not kept', () => {
  const fleet = scenario(['owner', 'a']);
  fleet.call('a', { type: 'read', key: 'k', job: 'job' });
  // After a few removals have gone ahead of the reader, it gets its turn, and the next removal waits for its grant.
  const remove = () => fleet.call('a', { type: 'put', key: 'k' });
  for (let n = 0; n < 10 && fleet.loads().length === 0; n++) {
    remove();
    for (const to of ['owner', 'a']) while (fleet.bench.deliver({ to }));
  }
  const [{ output }] = fleet.loads();
  fleet.bench.step('a', { type: 'loaded', load: output.load, item: { value: 'old' } });
  fleet.settle().write('owner', 'k', 'new').settle();
  expect(fleet.hit('a', 'k')).toBeUndefined();
});

test.each([
  ['fails', { type: 'load-failed', error: new Error('down') }],
  ['finds nothing', { type: 'loaded' }],
])('a watcher hears of a purge that comes during a load which then %s', (_outcome, end) => {
  const fleet = scenario(['owner', 'a', 'b']);
  fleet.call('b', { type: 'watch', key: 'k' });
  fleet.settle().call('a', { type: 'read', key: 'k', job: 'job' });
  fleet.settle().call('owner', { type: 'purge', tag: 'only the value would have told' });
  const [{ output }] = fleet.settle().loads();
  fleet.bench.step('a', { ...end, load: output.load }).settle();
  expect(fleet.bench.outputs.filter(({ output }) => output.type === 'changed')).toHaveLength(1);
});

test('a watcher hears of a purge that comes during a load, when a later reader with the purged tag ends that load', () => {
  const fleet = scenario(['owner', 'a', 'b']);
  fleet.call('b', { type: 'watch', key: 'k' });
  fleet.settle().call('a', { type: 'read', key: 'k', job: 'job' });
  fleet.settle().call('owner', { type: 'purge', tag: 't' });
  fleet.settle().call('a', { type: 'read', key: 'k', job: 'job', tags: ['t'] });
  fleet.settle();
  expect(fleet.bench.outputs.filter(({ output }) => output.type === 'changed')).toHaveLength(1);
});

test('a watcher hears of a purge that crosses a read with which the master gave up its copy', () => {
  const fleet = scenario(['owner', 'a', 'b']);
  fleet.read('a', 'k').call('b', { type: 'watch', key: 'k' });
  fleet.settle().call('a', { type: 'read', key: 'k', job: 'job', tags: ['one that the copy lacks'] });
  fleet.call('owner', { type: 'purge', tag: 't' });
  fleet.settle();
  expect(fleet.bench.outputs.filter(({ output }) => output.type === 'changed')).toHaveLength(1);
});

test('a watcher hears of a purge while the only listed holder has nothing, and is busy with an uncached load', () => {
  const fleet = scenario(['owner', 'a', 'b']);
  fleet.call('b', { type: 'watch', key: 'k' });
  fleet.settle().call('a', { type: 'read', key: 'k', job: 'job' });
  for (let step = 0; step < 30; step++) fleet.bench.advance(10);
  expect(fleet.settle().loads()).toMatchObject([{ output: { uncached: true } }]);
  fleet.call('owner', { type: 'purge', tag: 't' });
  fleet.settle();
  expect(fleet.bench.outputs.filter(({ output }) => output.type === 'changed')).toHaveLength(1);
});

test('while the engine is out of reach, a write that an answering owner never grants fails after timeoutMs and a lease', () => {
  const fleet = scenario(['owner', 'a', 'b'], () => ({ leaseMs: 1000, timeoutMs: 1000 }));
  fleet.call('b', { type: 'borrow', key: 'k', purpose: 'update' });
  fleet.wait(100).bench.step('a', { type: 'trouble', adapter: 'engine', error: new Error('down') });
  const call = fleet.call('a', { type: 'put', key: 'k' });
  expect(fleet.wait(1800).outcome(call)).toBeUndefined();
  expect(fleet.wait(300).outcome(call)).toMatchObject({ type: 'reject', error: { code: 'UNAVAILABLE' } });
});
