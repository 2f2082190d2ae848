import { describe, expect, test } from 'vitest';
import { collectBytes, concatBytes, equalBytes } from '../../src/core/bytes.js';
import { createEdge } from '../../src/demand-delivery/index.js';
import { PIECE_BYTES as REAL_PIECE_BYTES } from '../../src/demand-delivery/limits.js';
import { blobsOf, content, LEASE_MS, Mirror, storedContentBytes } from './mirror.js';

const BIG = content(10_000);
const FIVE = ['a', 'b', 'c', 'd', 'e'];
const files = { '/f': 'first', '/big': BIG };

describe('a miss', () => {
  test('goes to the origin once, is announced (IHAVE), and the next edge fetches it from there (XRETR)', async () => {
    const mirror = await new Mirror({ files }).start(['a', 'b']);
    for (const edge of ['a', 'b', 'a', 'b']) {
      expect(await mirror.text(edge, '/pub/f')).toBe('first');
      await mirror.settle();
    }
    expect(mirror.transcript()).toEqual([
      'a → dir  claim /pub/f',
      'dir → a  claim-reply /pub/f',
      'a → b  have',
      'b → a  fetch /pub/f',
      'a → b  transfer-start',
      'b → a  have',
    ]);
    expect(mirror.origin.counts.reads).toBe(1);
    expect(mirror.nodes.b.status()).toMatchObject({ hits: 1, misses: 1, peerBytes: 5, originBytes: 0, files: 1 });
  });

  test.each([
    ['with a directory server', async () => {}],
    ['with a directory server that has just died', async (mirror) => mirror.sim.crash('dir')],
    ['with none', (mirror) => mirror.sim.crash('dir') ?? mirror.settle(5 * LEASE_MS)],
  ])('by 100 clients on five edges is one origin transfer, streamed to all, %s', async (_, prepare) => {
    const data = content(300_000);
    const options = { files: { '/iso': data }, chunkMs: 50, chunkBytes: 16_384, pieceBytes: REAL_PIECE_BYTES };
    const mirror = await new Mirror({ ...options, network: { latencyMs: 5, jitterMs: 10 } }).start(FIVE);
    await prepare(mirror);
    const client = async (_, index) => {
      const chunks = [];
      let sentAtFirstByte;
      for await (const chunk of (await mirror.nodes[FIVE[index % 5]].read('/pub/iso')).body) {
        sentAtFirstByte ??= mirror.origin.counts.bytesRead;
        chunks.push(chunk);
      }
      return { right: equalBytes(concatBytes(chunks), data), early: sentAtFirstByte < data.length / 2 };
    };
    const results = await mirror.sim.until(Promise.all(Array.from({ length: 100 }, client)));
    expect(results).toEqual(Array(100).fill({ right: true, early: true }));
    expect(mirror.origin.counts).toMatchObject({ reads: 1, bytesRead: data.length });
  });

  test('on edges that have only just been created is one origin transfer too', async () => {
    const mirror = new Mirror({ files });
    mirror.directory();
    for (const id of FIVE) mirror.edge(id);
    await mirror.sim.until(Promise.all(FIVE.map((id) => mirror.fetch(id, '/pub/big'))));
    expect(mirror.origin.counts.reads).toBe(1);
  });

  test('waits at an edge that has not yet heard that it won the claim', async () => {
    const latencyMs = (from, to) => (from === 'dir' && to === 'a' ? 30 : 1);
    const mirror = await new Mirror({ files, network: { latencyMs } }).start(['a', 'b']);
    await mirror.settle(LEASE_MS);
    await mirror.sim.until(Promise.all(['a', 'b'].map((id) => mirror.fetch(id, '/pub/f'))));
    const lines = mirror.transcript();
    expect(lines.indexOf('b → a  fetch /pub/f')).toBeLessThan(lines.indexOf('dir → a  claim-reply /pub/f'));
    expect(mirror.origin.counts.reads).toBe(1);
  });

  test('that comes late joins the transfer from its start', async () => {
    const mirror = await new Mirror({ files, chunkMs: 10 }).start(['a', 'b']);
    const late = (id) => mirror.sim.sleep(300).then(() => mirror.fetch(id, '/pub/big'));
    expect(await mirror.sim.until(Promise.all([mirror.fetch('a', '/pub/big'), late('a'), late('b')]))).toEqual([
      BIG,
      BIG,
      BIG,
    ]);
    expect(mirror.origin.counts.reads).toBe(1);
  });
});

describe('the choice of an edge (HELLO)', () => {
  test('goes by the round trip, for clients and for fetches', async () => {
    const latencyMs = (from, to) => ([from, to].includes('far') ? 20 : 2);
    const mirror = new Mirror({ files, network: { latencyMs } });
    mirror.directory();
    for (const id of ['far', 'near', 'a']) mirror.edge(id, { url: `http://${id}/` });
    await mirror.read('far', '/pub/f');
    await mirror.read('near', '/pub/f');
    await mirror.settle();
    mirror.sim.forget();
    await mirror.read('a', '/pub/f');
    expect(mirror.transcript()[0]).toBe('a → near  fetch /pub/f');
    expect(mirror.nodes.a.edges().map(({ url, roundTripMs }) => `${url} ${Math.round(roundTripMs)}`)).toEqual([
      'http://a/ 0',
      'http://near/ 4',
      'http://far/ 40',
    ]);
  });

  test('then by users and load; and an edge that is gone leaves the list', async () => {
    const mirror = await new Mirror({ files }).start(['a', 'busy']);
    mirror.edge('loaded', { load: () => 3 });
    mirror.edge('idle');
    await mirror.sim.until(mirror.nodes.busy.read('/pub/big'));
    await mirror.settle(3 * LEASE_MS);
    expect(mirror.nodes.a.edges().map(({ id }) => id)).toEqual(['a', 'idle', 'loaded', 'busy']);
    mirror.sim.crash('idle');
    await mirror.settle(5 * LEASE_MS);
    expect(mirror.nodes.a.edges().map(({ id }) => id)).toEqual(['a', 'loaded', 'busy']);
  });

  test('leaves out the time that the other edge took to reply', async () => {
    const mirror = await new Mirror().start(['a']);
    const { options } = mirror.sim.start('b');
    let spentMs = 0;
    const clock = { ...options.clock, now: () => options.clock.now() + spentMs };
    const send = (to, frame) => mirror.sim.schedule(spentMs > 0 ? 30 : 0, () => options.transport.send(to, frame));
    const load = () => {
      spentMs += 30;
      return 0;
    };
    const transport = { ...options.transport, send };
    createEdge({ transport, clock, load, leaseMs: LEASE_MS, directories: ['dir'], mounts: mirror.mounts });
    await mirror.settle();
    expect(mirror.nodes.a.edges()[1].roundTripMs).toBeCloseTo(2);
  });
});

describe('the store', () => {
  const three = { '/1': content(1000, 1), '/2': content(1000, 2), '/3': content(1000, 3) };

  test('stays under maxBytes by dropping what was read longest ago, and says so', async () => {
    const mirror = await new Mirror({ files: three }).start(['a', 'b'], { maxBytes: 2500 });
    for (const name of ['1', '2', '1', '3']) await mirror.read('a', `/pub/${name}`);
    await mirror.settle();
    expect(mirror.transcript()).toContain('a → b  dropped /pub/2');
    expect(await storedContentBytes(mirror.stores.a)).toBe(2000);
    expect(mirror.nodes.a.status()).toMatchObject({ files: 2, bytes: 2000, evictions: 1 });
  });

  test('a wrong hint costs one quick refusal', async () => {
    const mirror = await new Mirror({ files: three }).start(['a', 'b'], { maxBytes: 1000 });
    await mirror.read('a', '/pub/1');
    await mirror.read('a', '/pub/2');
    await mirror.settle();
    mirror.sim.forget();
    const began = mirror.sim.now;
    expect(await mirror.read('b', '/pub/1')).toEqual(three['/1']);
    expect(mirror.transcript().filter((line) => line.startsWith('a'))).toEqual(['a → b  refuse /pub/1']);
    expect(mirror.sim.now - began).toBeLessThan(10);
  });

  test('keeps files and tree across a restart, with nobody else reachable', async () => {
    const mirror = await new Mirror({ files }).start(['a']);
    await mirror.read('a', '/pub/big');
    await mirror.sim.until(mirror.nodes.a.close());
    mirror.sim.crash('dir');
    mirror.origin.reachable = false;
    mirror.edge('a');
    expect([await mirror.names('a'), await mirror.read('a', '/pub/big')]).toEqual([['big', 'f'], BIG]);
    expect(mirror.nodes.a.status()).toMatchObject({ stale: true, hits: 1 });
  });

  test('after a restart holds no outdated file, no partial one, and no more than a lower limit', async () => {
    const mirror = await new Mirror({ files: { ...three, ...files }, chunkMs: 10 }).start(['a']);
    for (const name of ['1', '2', '3']) await mirror.read('a', `/pub/${name}`);
    mirror.paced.read = async (path) => {
      const { info, data } = mirror.origin.peek(path);
      const stuck = async function* () {
        yield data.subarray(0, 3000);
        await new Promise(() => {});
      };
      return { info, body: stuck() };
    };
    await mirror.sim.until(mirror.nodes.a.read('/pub/big'));
    await mirror.settle();
    expect(await storedContentBytes(mirror.stores.a)).toBe(5048);
    mirror.sim.crash('a');
    mirror.origin.put('/3', 'new');
    await mirror.poll();
    mirror.edge('a', { maxBytes: 2000 });
    await mirror.settle();
    expect(await storedContentBytes(mirror.stores.a)).toBe(1000);
  });
});

describe('ranges', () => {
  const ranges = [[0, 1], [1023, 1025], [5000], [9000, 20_000], [7000, 7000], [10_000], [15_000, 16_000]];

  test.each(['the origin', 'another edge', 'the store'])('are exact from %s', async (source) => {
    for (const [start, end] of ranges) {
      const mirror = await new Mirror({ files }).start(['a', 'b']);
      if (source !== 'the origin') await mirror.read(source === 'the store' ? 'a' : 'b', '/pub/big');
      await mirror.settle();
      expect(await mirror.read('a', '/pub/big', { start, end })).toEqual(BIG.slice(start, end));
      expect(mirror.origin.counts.reads).toBe(1);
    }
  });

  test('near the start fill the cache, and far from it fetch only themselves', async () => {
    const mirror = await new Mirror({ files }).start(['a']);
    await mirror.read('a', '/pub/big', { start: 9000 });
    expect([mirror.origin.counts.bytesRead, await blobsOf(mirror.stores.a)]).toEqual([1000, []]);
    await mirror.read('a', '/pub/big', { end: 10 });
    await mirror.settle();
    expect(mirror.nodes.a.status().files).toBe(1);
  });
});

describe('a file larger than the cache', () => {
  const small = () => new Mirror({ files, chunkMs: 10 }).start(['a', 'b'], { maxBytes: 2000 });

  test('streams to all who ask at once in one transfer, and evicts nothing', async () => {
    const mirror = await small();
    await mirror.read('a', '/pub/f');
    const all = await mirror.sim.until(Promise.all(['a', 'a', 'b'].map((id) => mirror.fetch(id, '/pub/big'))));
    expect(all).toEqual([BIG, BIG, BIG]);
    expect([mirror.origin.counts.reads, await storedContentBytes(mirror.stores.a)]).toEqual([2, 5]);
  });

  test('is taken no faster than it is read, and its source is let go while its reader stalls', async () => {
    const mirror = await small();
    const { body } = await mirror.sim.until(mirror.nodes.a.read('/pub/big'));
    await mirror.settle(LEASE_MS);
    expect(mirror.origin.counts.bytesRead).toBeLessThanOrEqual(1024);
    await mirror.settle(12 * LEASE_MS);
    expect(mirror.paced.open).toBe(0);
    expect(await mirror.sim.until(collectBytes(body))).toEqual(BIG);
  });

  test('is fetched again for a slow reader, who holds up no other', async () => {
    const mirror = await small();
    const [slow, fast] = await mirror.sim.until(
      Promise.all([mirror.nodes.a.read('/pub/big'), mirror.fetch('a', '/pub/big')]),
      500,
    );
    expect([fast, await mirror.sim.until(collectBytes(slow.body))]).toEqual([BIG, BIG]);
    expect(mirror.origin.counts.reads).toBe(2);
  });
});

describe('prefetch', () => {
  test('by pattern takes what is there and what appears, once for all edges', async () => {
    const tree = { '/x.iso': '1', '/d/y.iso': '2', '/d/y-iso': '3', '/d/e/z.txt': '4', '/d/z.txt': '5' };
    const prefetch = { patterns: ['/pub/**/*.iso', 'd/?.txt'] };
    const mirror = await new Mirror({ files: tree }).start(['a', 'b'], { prefetch });
    expect(mirror.nodes.b.status().files).toBe(3);
    const fetched = [];
    mirror.nodes.b.on('fetched', ({ path }) => fetched.push(path));
    mirror.origin.put('/new.iso', '6');
    await mirror.poll();
    expect([fetched, mirror.origin.counts.reads]).toEqual([['/pub/new.iso'], 4]);
  });

  test('takes the new version of a file in demand, and only of such a file', async () => {
    const mirror = await new Mirror({ files }).start(['a'], { prefetch: { minReads: 2 } });
    for (const path of ['/pub/f', '/pub/f', '/pub/big']) await mirror.read('a', path);
    mirror.origin.put('/f', 'second');
    mirror.origin.put('/big', 'unwanted');
    await mirror.poll();
    mirror.origin.reachable = false;
    expect([await mirror.text('a', '/pub/f'), mirror.nodes.a.status().files]).toEqual(['second', 1]);
  });
});

test('stat is exact where the listing is not, at the cost of one look at the origin', async () => {
  const mirror = new Mirror({ files });
  mirror.paced.list = async (path) => (await mirror.origin.list(path)).map((info) => ({ ...info, size: 9216 }));
  await mirror.start(['a', 'b']);
  const sizeAt = async (id) => (await mirror.sim.until(mirror.nodes[id].stat('/pub/big'))).size;
  expect([await sizeAt('a'), await sizeAt('a'), await mirror.read('a', '/pub/big')]).toEqual([10_000, 10_000, BIG]);
  await mirror.settle();
  expect([await sizeAt('b'), mirror.origin.counts.stats]).toEqual([10_000, 1]);
});
