import { createDirectoryServer, createEdge, memoryStore } from 'covey-cache';
import { expect, test } from 'vitest';
import { memoryOrigin } from '../../src/testing/memory-origin.js';
import { bytes, group, NEVER } from './group.js';

const unavailable = { code: 'UNAVAILABLE' };

test('of unknown versions the newest wins, even if it is offered last', async () => {
  const network = { latencyMs: (from, to) => (from === 'far' || to === 'far' ? 4 : 1) };
  const { origin, start, simulation } = group({ '/f': 'old' }, { network });
  const [a, near, far] = [await start('a'), await start('near'), await start('far')];
  await near.read('/f');
  origin.put('/f', 'new');
  await far.read('/f');
  await simulation.run(50);
  origin.reachable = false;
  expect(await a.read('/f')).toBe('new');
});

test('unchecked copies are put to the origin at reconnection, with no call', async () => {
  const { origin, start, simulation } = group({ '/same': 'same', '/stale': 'old' });
  const [a, b] = [await start('a'), await start('b')];
  await b.hoard('/');
  origin.reachable = false;
  await a.hoard('/');
  await a.unhoard('/');
  expect(a.node.stats()).toMatchObject({ unchecked: 2, connected: false, peerFetches: 2 });
  origin.put('/stale', 'new');
  origin.reachable = true;
  await simulation.run(1100);
  expect(a.node.stats()).toMatchObject({ unchecked: 0, connected: true, originFetches: 1 });
  origin.reachable = false;
  expect([await a.read('/same'), await a.read('/stale')]).toEqual(['same', 'new']);
});

test('a copy that arrives only after the reconnection is checked too', async () => {
  const { origin, start, simulation } = group({ '/f': new Uint8Array(100_000) }, { network: { bytesPerMs: 200 } });
  const [a, b] = [await start('a'), await start('b')];
  await b.read('/f');
  origin.reachable = false;
  simulation.schedule(50, () => {
    origin.put('/f', 'new');
    origin.reachable = true;
  });
  expect(await a.readFile('/f')).toHaveLength(100_000);
  await simulation.run(1100);
  expect(await a.inspect('/f')).toEqual({ state: 'clean', version: 'v2' });
});

test("a miss that nobody can serve is UNAVAILABLE at once, whatever a member's listing says", async () => {
  const { origin, start, simulation } = group({ '/f': 'x' });
  const [a, b] = [await start('a'), await start('b')];
  await b.hoard('/');
  origin.put('/later', 'x');
  origin.reachable = false;
  await a.list('/');
  const began = simulation.now;
  await expect(a.read('/later')).rejects.toMatchObject(unavailable);
  expect(simulation.now - began).toBe(2);
  expect(await b.read('/later'), 'b heard it from the origin').toBeUndefined();
});

test('a dead member delays a hopeless miss by half a lease, and a served one only once', async () => {
  const { origin, start, simulation } = group({ '/1': 'x', '/2': 'y' });
  const [a, b] = [await start('a'), await start('b'), await start('dead')];
  await b.hoard('/');
  origin.reachable = false;
  simulation.crash('dead');
  const timed = async (path) => {
    const began = simulation.now;
    await a.read(path).catch(() => {});
    return Math.round(simulation.now - began);
  };
  expect([await timed('/1'), await timed('/2'), await timed('/none')]).toEqual([204, 4, 500]);
});

test('when a holder vanishes in mid-transfer, the next one takes over', async () => {
  const big = new Uint8Array(400_000).map((_, i) => i % 251);
  const { origin, start, simulation } = group({ '/big': big }, { network: { bytesPerMs: 5000 } });
  const [a, b, c] = [await start('a'), await start('b'), await start('c')];
  await Promise.all([b.node.hoard('/'), c.node.hoard('/')]);
  await a.list('/');
  origin.reachable = false;
  const holders = [];
  a.node.on('compensated', ({ from }) => holders.push(from));
  simulation.forget();
  simulation.schedule(40, () => simulation.crash('b'));
  expect(Buffer.compare(await a.readFile('/big'), big)).toBe(0);
  expect(simulation.transcript()).toContain('b → a  transfer-piece');
  expect(holders).toEqual(['c']);
});

test('a file that is changed between offer and fetch is not handed over', async () => {
  const { origin, start, simulation } = group({ '/f': 'clean' });
  const [a, b] = [await start('a'), await start('b')];
  await b.hoard('/');
  origin.reachable = false;
  simulation.schedule(2, () => b.node.writeFile('/f', bytes('dirty')));
  await expect(a.read('/f')).rejects.toMatchObject(unavailable);
  expect(simulation.transcript()).toContain('a → b  fetch /f');
});

test('content that does not match its offer is refused', async () => {
  const { origin, start } = group({ '/f': 'good' });
  const [a, b] = [await start('a'), await start('b')];
  await b.hoard('/');
  for await (const { key } of b.store.list('offline/blob/')) await b.store.write(key, bytes('evil'));
  origin.reachable = false;
  await expect(a.read('/f')).rejects.toMatchObject(unavailable);
});

test('members go on helping while the session server is down, and newcomers join after its restart', async () => {
  const { origin, start, simulation, startServer } = group({ '/1': 'x', '/2': 'y' });
  const [a, b] = [await start('a'), await start('b')];
  await b.hoard('/');
  origin.reachable = false;
  simulation.crash('s');
  await simulation.run(20_000);
  expect(await a.read('/1')).toBe('x');
  const server = startServer();
  await simulation.run(1000);
  expect(await (await start('c')).read('/2')).toBe('y');
  expect(server.stats()).toEqual({ members: 3 });
  await b.close();
  await simulation.run(20);
  expect([server.stats().members, a.node.stats().members]).toEqual([2, 1]);
});

test('a member shares only the trees that it names, and only with caches of its origin', async () => {
  const { origin, start } = group({ '/pub/f': 'x', '/public': 'y', '/own/f': 'z' });
  const [a, b] = [await start('a'), await start('b', { share: ['/pub'] })];
  const other = Object.assign(memoryOrigin({ id: 'other' }), { reachable: false });
  const stranger = await start('stranger', { origin: other });
  await b.hoard('/');
  origin.reachable = false;
  expect(await a.read('/pub/f')).toBe('x');
  for (const call of [
    () => a.read('/public'),
    () => a.read('/own/f'),
    () => a.list('/'),
    () => stranger.read('/pub/f'),
  ]) {
    await expect(call()).rejects.toMatchObject(unavailable);
  }
});

test('a member that is still opening its store answers when it is ready', async () => {
  const { origin, start, simulation } = group({ '/f': 'x' });
  const [a, store] = [await start('a'), memoryStore()];
  await (await start('b', { store })).hoard('/');
  origin.reachable = false;
  await start('b', { store: { ...store, read: (key) => simulation.sleep(40).then(() => store.read(key)) } });
  expect(await a.read('/f')).toBe('x');
});

test('an origin that hangs costs one timeout, however many reads wait', async () => {
  const paths = Array.from({ length: 100 }, (_, i) => `/${i}`);
  const { origin, start, simulation } = group(Object.fromEntries(paths.map((path) => [path, path])));
  await (await start('b')).hoard('/');
  const a = await start('a', { origin: { ...origin, read: () => NEVER, stat: () => NEVER } });
  const began = simulation.now;
  await simulation.until(Promise.all(paths.map((path) => a.node.readFile(path))));
  expect(simulation.now - began).toBeLessThan(3300);
  expect(a.node.stats()).toMatchObject({ connected: false, peerFetches: 100 });
});

test('an edge serves as a read-only origin', async () => {
  const { origin, start, simulation } = group({ '/d/f': 'x' });
  const mounts = { '/': origin };
  createDirectoryServer({ ...simulation.start('directory').options, mounts });
  const edge = createEdge({ ...simulation.start('edge').options, directories: ['directory'], mounts });
  const [a, b] = [await start('a', { origin: edge }), await start('b', { origin: edge })];
  await b.hoard('/d');
  await simulation.until(edge.close());
  expect(await a.read('/d/f')).toBe('x');
  await expect(a.write('/d/f', 'y')).rejects.toMatchObject({ code: 'FORBIDDEN' });
});

const manyFiles = (count, content) => Object.fromEntries(Array.from({ length: count }, (_, i) => [`/d/${i}`, content]));

test.each(['s', 'b'])('a hoard waits for the absent %s once, and not for each file', async (absent) => {
  const { origin, start, simulation } = group(manyFiles(640, 'x'));
  await start('b');
  if (absent === 's') simulation.crash('s');
  const a = await start('a');
  await a.list('/d');
  simulation.cut('a', 'b');
  origin.reachable = false;
  const began = simulation.now;
  await expect(a.hoard('/d')).rejects.toMatchObject({ code: 'UNAVAILABLE', leftOut: { length: 640 } });
  expect(simulation.now - began).toBeLessThan(5000);
});

test('a tree is hoarded from a member over a slow link', async () => {
  const files = manyFiles(40, new Uint8Array(300_000));
  const { origin, start, simulation } = group(files, { record: false });
  const [a, b] = [await start('a', { leaseMs: 5000 }), await start('b', { leaseMs: 5000 })];
  await b.hoard('/d');
  origin.reachable = false;
  Object.assign(simulation.network, { bytesPerMs: 60 });
  await a.hoard('/d');
  expect(a.node.stats().files).toBe(40);
});
