import { describe, expect, test } from 'vitest';
import { collectBytes } from '../../src/core/bytes.js';
import { createDirectoryServer, createEdge } from '../../src/demand-delivery/index.js';
import { memoryStore } from '../../src/runtime/memory-store.js';
import { memoryOrigin } from '../../src/testing/memory-origin.js';
import { Simulation } from '../../src/testing/simulation.js';
import { blobsOf, content, LEASE_MS, Mirror, overwritable, paced } from './mirror.js';

const BIG = content(10_000);
const NEWER = content(10_000, 2);
const files = { '/f': 'first', '/big': BIG };
const code = (code) => expect.objectContaining({ code });

/** Passes each body of the mirror's origin through `alter`. */
function alterBodies(mirror, alter) {
  const { read } = mirror.paced;
  mirror.paced.read = async (path, options) => {
    const { info, body } = await read(path, options);
    return { info, body: alter(body, options) };
  };
}

describe('an edge that fails', () => {
  test('before it answers is skipped for the next, and only once waited for', async () => {
    const mirror = await new Mirror({ files }).start(['a', 'b', 'c']);
    for (const id of ['a', 'b']) for (const path of ['/pub/f', '/pub/big']) await mirror.read(id, path);
    await mirror.settle();
    mirror.sim.crash('a');
    const began = mirror.sim.now;
    expect([await mirror.text('c', '/pub/f'), await mirror.read('c', '/pub/big')]).toEqual(['first', BIG]);
    expect(mirror.sim.now - began).toBeLessThan(1.1 * LEASE_MS);
    expect(mirror.origin.counts.reads).toBe(2);
  });

  test('mid-transfer is replaced by one fetch of the rest, for all who waited on it', async () => {
    const mirror = await new Mirror({ files, chunkMs: 10 }).start(['a', 'b', 'c']);
    await mirror.sim.until(mirror.nodes.a.read('/pub/big'));
    mirror.sim.schedule(200, () => mirror.sim.crash('a'));
    expect(await mirror.sim.until(Promise.all(['b', 'c'].map((id) => mirror.fetch(id, '/pub/big'))))).toEqual([
      BIG,
      BIG,
    ]);
    const resumed = ['b', 'c'].map((id) => mirror.nodes[id].status().originBytes).sort();
    expect(resumed).toEqual([0, 10_000 - 19 * 256]);
  });

  test('by sending wrong bytes is found out and avoided, and none is passed on or kept', async () => {
    const onMessage = ({ from, message }) => {
      if (from === 'a' && message.piece?.length === 1024 && message.piece[0] === BIG[2048])
        message.piece = NEWER.slice(0, 1024);
    };
    const mirror = await new Mirror({ files, onMessage }).start(['a', 'b']);
    for (const path of ['/pub/f', '/pub/big']) await mirror.read('a', path);
    expect([await mirror.read('b', '/pub/big'), await mirror.read('b', '/pub/big')]).toEqual([BIG, BIG]);
    expect(mirror.warnings).toEqual([expect.stringMatching(/^b: The edge "a" is avoided.*SHA-256/)]);
    await mirror.read('b', '/pub/f');
    expect(mirror.nodes.b.status()).toMatchObject({ peerBytes: 2048, originBytes: 10_005 - 2048 });
  });

  test('by a piece that rotted in its store drops the copy and does not send it', async () => {
    const mirror = await new Mirror({ files }).start(['a', 'b']);
    await mirror.read('a', '/pub/big');
    await mirror.stores.a.write((await blobsOf(mirror.stores.a))[3].key, new Uint8Array(1024));
    expect(await mirror.read('b', '/pub/big')).toEqual(BIG);
    expect(await blobsOf(mirror.stores.a)).toEqual([]);
  });

  test('by disagreeing with another on a checksum sends the third to the origin', async () => {
    const mirror = await new Mirror({ files }).start(['a', 'b', 'c']);
    await mirror.read('a', '/pub/big');
    mirror.sim.cut('a', 'b');
    const { read } = mirror.paced;
    alterBodies(mirror, async function* () {
      yield NEWER;
    });
    await mirror.read('b', '/pub/big');
    mirror.paced.read = read;
    await mirror.settle();
    expect([await mirror.read('c', '/pub/big'), mirror.nodes.c.status().peerFetches]).toEqual([BIG, 0]);
  });
});

describe('an origin', () => {
  test('that drops is asked for the rest', async () => {
    const mirror = await new Mirror({ files }).start(['a']);
    alterBodies(mirror, async function* (body) {
      let chunks = 0;
      for await (const chunk of body) {
        yield chunk;
        if (++chunks === 15) throw new Error('connection reset');
      }
    });
    expect(await mirror.read('a', '/pub/big')).toEqual(BIG);
    expect(mirror.origin.counts).toMatchObject({ reads: 3, bytesRead: 10_000 });
  });

  test.each([
    ['goes down', 'UNAVAILABLE', (mirror) => (mirror.origin.reachable = false)],
    [
      'comes back with another version',
      'CONFLICT',
      (mirror) => {
        mirror.origin.put('/big', NEWER);
      },
    ],
  ])('that %s mid-transfer ends every stream with an error, and leaves nothing', async (_, expected, fault) => {
    const mirror = await new Mirror({ files, chunkMs: 10 }).start(['a', 'b']);
    alterBodies(mirror, async function* (body) {
      let chunks = 0;
      for await (const chunk of body)
        if (++chunks < 20) yield chunk;
        else break;
      fault(mirror);
    });
    const results = await mirror.sim.until(Promise.allSettled(['a', 'b'].map((id) => mirror.fetch(id, '/pub/big'))));
    await mirror.settle();
    expect(results.map(({ reason }) => reason?.code)).toEqual([expected, expected]);
    expect([await blobsOf(mirror.stores.a), await blobsOf(mirror.stores.b)]).toEqual([[], []]);
  });

  test.each([
    ['hangs', () => ({ [Symbol.asyncIterator]: () => ({ next: () => new Promise(() => {}) }) })],
    ['sends nothing', async function* () {}],
    [
      'sends too much',
      async function* (body) {
        yield* body;
        yield new Uint8Array(1);
      },
    ],
    [
      'fails after the last byte',
      async function* (body) {
        yield* body;
        throw new Error('the file changed');
      },
    ],
  ])('that %s never gives a client a complete body', async (_, alter) => {
    const mirror = await new Mirror({ files }).start(['a']);
    alterBodies(mirror, alter);
    let received = 0;
    const read = async () => {
      for await (const chunk of (await mirror.nodes.a.read('/pub/big')).body) received += chunk.length;
    };
    await expect(mirror.sim.until(read())).rejects.toThrow(/UNAVAILABLE|CONFLICT/);
    await mirror.settle();
    expect([received < BIG.length, await blobsOf(mirror.stores.a)]).toEqual([true, []]);
  });

  test('that is down is not "not found", and one that has lost the file is', async () => {
    const mirror = await new Mirror({ files }).start(['a']);
    mirror.origin.drop('/big');
    expect(await mirror.read('a', '/pub/big')).toBeUndefined();
    mirror.origin.reachable = false;
    await expect(mirror.read('a', '/pub/f')).rejects.toEqual(code('UNAVAILABLE'));
    expect(await mirror.sim.until(mirror.nodes.a.stat('/pub/f'))).toMatchObject({ size: 5 });
  });

  test('that is ahead of the tree is read once, and its file is served as what it is', async () => {
    const mirror = await new Mirror({ files }).start(['a', 'b']);
    const { version } = mirror.origin.put('/f', 'the second');
    expect((await mirror.sim.until(mirror.nodes.a.read('/pub/f'))).info).toMatchObject({ version, size: 10 });
    expect(await mirror.text('b', '/pub/f')).toBe('the second');
    await mirror.poll();
    expect([await mirror.text('a', '/pub/f'), mirror.origin.counts.reads]).toEqual(['the second', 1]);
  });

  test('that went ahead and back between two polls is believed again soon', async () => {
    const mirror = await new Mirror({ files }).start(['a', 'b']);
    const { read } = mirror.paced;
    mirror.paced.read = paced(memoryOrigin({ files: { '/x': '', '/y': '', '/f': 'passing' } }), () => {}).read;
    await mirror.read('a', '/pub/f');
    mirror.paced.read = read;
    await mirror.settle(10 * LEASE_MS);
    expect(await mirror.text('b', '/pub/f')).toBe('passing');
    await mirror.settle(3 * LEASE_MS);
    expect(await mirror.text('a', '/pub/f')).toBe('first');
  });

  test('that differs from the directory server’s is refused, as are stored copies from it', async () => {
    const mirror = await new Mirror({ files }).start(['a']);
    await mirror.read('a', '/pub/f');
    mirror.mounts = { '/pub': memoryOrigin({ id: 'another', files: { '/f': 'other' } }) };
    mirror.edge('a');
    await expect(mirror.read('a', '/pub/f')).rejects.toThrow(/CONFLICT.*"another" at "\/pub", not "memory"/);
    mirror.directory();
    await mirror.settle(5 * LEASE_MS);
    expect(await mirror.text('a', '/pub/f')).toBe('other');
  });
});

describe('a file that is overwritten in place is not passed off as the old version', () => {
  /** Edge a reads the origin while the file changes. Edge c, which a cannot reach, holds the old version. */
  async function overwritten(maxBytes) {
    const mirror = new Mirror({ files });
    mirror.mounts['/pub'] = paced(overwritable(mirror.origin, 256), () => mirror.sim.sleep(10));
    mirror.directory('dir', { pollMs: 100 * LEASE_MS });
    mirror.edge('c');
    await mirror.read('c', '/pub/big');
    mirror.sim.cut('a', 'c');
    const rejoin = mirror.sim.cut('b', 'c');
    for (const id of ['a', 'b']) mirror.edge(id, { maxBytes });
    await mirror.settle(4 * LEASE_MS);
    mirror.sim.schedule(50, () => mirror.origin.put('/big', NEWER));
    return { mirror, rejoin };
  }

  test('by an edge that resumes from a true copy', async () => {
    const { mirror, rejoin } = await overwritten();
    await mirror.sim.until(mirror.nodes.a.read('/pub/big'));
    mirror.sim.schedule(100, rejoin);
    mirror.sim.schedule(200, () => mirror.sim.crash('a'));
    await expect(mirror.read('b', '/pub/big')).rejects.toEqual(code('CONFLICT'));
  });

  test('by a client that moves to a true copy', async () => {
    const { mirror, rejoin } = await overwritten(0);
    const { body } = await mirror.sim.until(mirror.nodes.b.read('/pub/big'));
    for (let chunks = 0; chunks < 10; chunks++) await mirror.sim.until(body.next());
    rejoin();
    await mirror.settle(13 * LEASE_MS);
    await expect(mirror.sim.until(collectBytes(body))).rejects.toEqual(code('CONFLICT'));
  });

  test('by a range that ends before the origin notices', async () => {
    const { mirror } = await overwritten();
    await expect(mirror.read('a', '/pub/big', { end: 4000 })).rejects.toEqual(code('CONFLICT'));
  });
});

describe('a disk', () => {
  test.each([0, 4, 10])('that is full after %i writes hurts no reader and keeps no partial file', async (writes) => {
    const store = memoryStore();
    let left = writes;
    const write = async (key, data) => {
      if (key.includes('/file/') && left-- <= 0) throw new Error('no space left on device');
      await store.write(key, data);
    };
    const mirror = await new Mirror({ files, chunkMs: 10 }).start(['b']);
    mirror.edge('a', { store: { ...store, write } });
    await mirror.sim.until(mirror.nodes.a.list('/'));
    const all = await mirror.sim.until(Promise.all(['a', 'a', 'b'].map((id) => mirror.fetch(id, '/pub/big'))));
    expect([all, mirror.origin.counts.reads]).toEqual([[BIG, BIG, BIG], 1]);
    expect([await blobsOf(store), mirror.nodes.a.status().bytes]).toEqual([[], 0]);
    expect(mirror.warnings).toEqual([expect.stringContaining('no space left on device')]);
  });

  test('that has lost a piece is made up for within the read', async () => {
    const mirror = await new Mirror({ files }).start(['a']);
    await mirror.read('a', '/pub/big');
    await mirror.stores.a.delete((await blobsOf(mirror.stores.a))[6].key);
    expect(await mirror.read('a', '/pub/big')).toEqual(BIG);
    expect(mirror.warnings).toEqual([expect.stringContaining('is fetched again')]);
  });
});

describe('a client', () => {
  test('that stalls or leaves hurts no other', async () => {
    const mirror = await new Mirror({ files, chunkMs: 10 }).start(['a']);
    const edge = mirror.nodes.a;
    const controller = new AbortController();
    mirror.sim.schedule(100, () => controller.abort('gone'));
    const leaving = mirror.fetch('a', '/pub/big', { signal: controller.signal }).catch((reason) => reason);
    const unread = edge.read('/pub/big').then(({ body }) => body[Symbol.asyncIterator]().return());
    const all = Promise.all([edge.read('/pub/big'), leaving, mirror.fetch('a', '/pub/big'), unread]);
    const [stalled, left, whole] = await mirror.sim.until(all, 500);
    expect([left, whole, edge.status().users]).toEqual(['gone', BIG, 1]);
    expect([await mirror.sim.until(collectBytes(stalled.body)), mirror.origin.counts.reads]).toEqual([BIG, 1]);
  });

  test('finishes the version that it began, though the tree moves on', async () => {
    const mirror = await new Mirror({ files }).start(['a']);
    await mirror.read('a', '/pub/big');
    const { body } = await mirror.sim.until(mirror.nodes.a.read('/pub/big'));
    mirror.origin.put('/big', NEWER);
    await mirror.poll();
    expect([await mirror.read('a', '/pub/big'), await mirror.sim.until(collectBytes(body))]).toEqual([NEWER, BIG]);
    expect(mirror.nodes.a.status().bytes).toBe(10_000);
  });

  test('is told when the edge closes, which lets go of the origin and leaves no partial file', async () => {
    const mirror = await new Mirror({ files, chunkMs: 10 }).start(['a']);
    mirror.sim.schedule(200, () => mirror.nodes.a.close());
    await expect(mirror.read('a', '/pub/big')).rejects.toEqual(code('CLOSED'));
    await mirror.settle();
    expect([mirror.paced.open, await blobsOf(mirror.stores.a)]).toEqual([0, []]);
    await expect(mirror.names('a')).rejects.toEqual(code('CLOSED'));
  });

  test('may use any name, but no path that could leave a mount', async () => {
    const names = ['100% #1 ?', 'naïve 日本語 😀', 'line\r\nbreak', '%2e%2e', '__proto__'];
    const mirror = await new Mirror({ files: Object.fromEntries(names.map((name) => [`/${name}`, name])) }).start([
      'a',
      'b',
    ]);
    for (const id of ['a', 'b']) for (const name of names) expect(await mirror.text(id, `/pub/${name}`)).toBe(name);
    for (const path of ['/pub/../f', 'pub/f', '/pub//f', '/pub/f\0', undefined]) {
      await expect(mirror.read('a', path)).rejects.toEqual(code('INVALID_ARGUMENT'));
    }
    await expect(mirror.read('a', '/pub/f', { start: -1 })).rejects.toEqual(code('INVALID_ARGUMENT'));
  });
});

describe('a mistake in the options is named', () => {
  const origin = memoryOrigin();
  const base = () => ({ ...new Simulation().start('a').options, mounts: { '/': origin } });

  test.each([
    [{ directories: [] }, /directories must be an array/],
    [{ directories: 'dir' }, /directories must be an array/],
    [{ mounts: {} }, /mounts must be an object with at least one origin/],
    [{ mounts: { pub: origin } }, /the path of a mount must be absolute/],
    [{ mounts: { '/pub': 'ftp://host/' } }, /mounts\["\/pub"\] must be an object with the methods/],
    [{ mounts: { '/a/b': origin, '/a': origin } }, /"\/a\/b" lies inside the mount "\/a"/],
    [{ maxBytes: '1G' }, /maxBytes must be a number/],
    [{ store: Promise.resolve() }, /Await it first/],
    [{ prefetch: { patterns: '*.iso' } }, /prefetch.patterns must be an array/],
    [{ maxbytes: 1 }, /createEdge has no option "maxbytes"/],
  ])('edge %#', (options, message) => {
    expect(() => createEdge({ ...base(), directories: ['dir'], ...options })).toThrow(message);
  });

  test('directory server', () => {
    expect(() => createDirectoryServer({ ...base(), pollMs: 0 })).toThrow(/pollMs must be a number of at least 1/);
    expect(() => createDirectoryServer({ ...base(), pollms: 1 })).toThrow(
      /createDirectoryServer has no option "pollms"/,
    );
  });

  test.each(['list', 'stat', 'read'])('%s', async (method) => {
    const mirror = await new Mirror({ files }).start(['a']);
    const call = mirror.nodes.a[method]('/pub/f', { sigal: 1 });
    await expect(call).rejects.toThrow(`INVALID_ARGUMENT: ${method} has no option "sigal"`);
  });
});
