import { memoryStore } from 'covey-cache';
import { describe, expect, test } from 'vitest';
import { bytes, LEASE_MS, Sites, text } from './sites.js';

const UNAVAILABLE = { code: 'UNAVAILABLE' };

async function withFile(clients, options) {
  const sites = await Sites.ready(clients, options);
  await sites.write(clients[0], 'one');
  return sites.settle();
}

const named = (sites, name) => sites.events.filter((event) => event.name === name);

describe('races', () => {
  test('a close beats the version that it opened however slow its clock, and the skew is reported', async () => {
    const sites = await withFile(['a1', 'b1']);
    sites.simulation.setWallOffset('b', -3_600_000);
    expect(await sites.until((await sites.edit('b1', 'two')).close())).toMatchObject({ outcome: 'committed' });
    await sites.settle();
    expect(await sites.read('a1')).toBe('two');
    expect(sites.events).toEqual([
      { at: 'a', name: 'clock-skew', peer: 'b', offsetMs: expect.closeTo(-3_600_000, -3) },
    ]);
  });

  test('when two closes cross, one survives and the other comes back to its writer', async () => {
    const sites = await withFile(['a1', 'b1']);
    const files = [await sites.edit('a1', 'from a'), await sites.edit('b1', 'from b')];
    const [lost, won] = await sites.until(Promise.all(files.map((file) => file.close())));
    await sites.settle();
    expect([await sites.read('a1'), await sites.read('b1')]).toEqual(['from b', 'from b']);
    const event = { at: 'a1', name: 'superseded', path: '/f', version: lost.version, by: won.version };
    expect(sites.events).toEqual([{ ...event, mine: bytes('from a') }]);
  });

  test('a close that is beaten before it is answered gets its data back as its result', async () => {
    const sites = await withFile(['a1', 'a2']);
    const files = [await sites.edit('a1', 'first'), await sites.edit('a2', 'second')];
    const results = await sites.until(Promise.all(files.map((file) => file.close())));
    expect(results).toMatchObject([{ outcome: 'superseded', mine: bytes('first') }, { outcome: 'committed' }]);
    expect(sites.events).toEqual([]);
  });

  test('a write that was built upon is not reported, even to a writer who missed the steps between', async () => {
    const sites = await withFile(['a1', 'b1', 'c1']);
    await sites.read('b1');
    sites.simulation.crash('a1');
    for (const id of ['b1', 'c1']) {
      await sites.until((await sites.edit(id, id)).close());
      await sites.settle();
    }
    sites.start('a1');
    expect(await sites.read('a1')).toBe('c1');
    expect(sites.events).toEqual([]);
  });

  test('if the client that is fetching for its site dies, the next takes over', async () => {
    const sites = await withFile(['a1', 'b1', 'b2']);
    void sites.nodes.b1.readFile('/f');
    await sites.simulation.run(10);
    sites.simulation.crash('b1');
    expect(await sites.read('b2')).toBe('one');
  });

  test('content that an invalidation has overtaken serves only the opens from before', async () => {
    const latencyMs = (from, to) => (from === 'a1' && to === 'b1' ? 200 : from[0] === to[0] ? 1 : 50);
    const sites = await withFile(['a1', 'a2', 'b1'], { network: { latencyMs } });
    const before = sites.nodes.b1.readFile('/f');
    await sites.simulation.run(60);
    await sites.write('a2', 'two');
    await sites.simulation.run(60);
    const after = sites.nodes.b1.readFile('/f');
    expect((await sites.until(Promise.all([before, after]))).map(text)).toEqual(['one', 'two']);
  });
});

describe('the tree of files', () => {
  test('creations and removals reach the listings and listeners of every site', async () => {
    const sites = await Sites.ready(['a1', 'b1', 'c1']);
    const changes = [];
    sites.nodes.c1.on('change', ({ path, removed }) => changes.push([path, removed]));
    await sites.write('a1', 'one', '/d/e/f');
    const { version } = await sites.until(sites.nodes.b1.writeFile('/d/empty', bytes('')));
    await sites.settle();
    expect(await sites.until(sites.nodes.c1.list('/d'))).toMatchObject([
      { path: '/d/e', kind: 'directory' },
      { path: '/d/empty', kind: 'file', size: 0, version },
    ]);
    expect(await sites.read('c1', '/d/empty')).toBe('');
    expect(await sites.until(sites.nodes.b1.remove('/d/e/f'))).toMatchObject({ outcome: 'committed' });
    expect(await sites.until(sites.nodes.b1.remove('/d/e/f'))).toEqual({ outcome: 'unchanged' });
    await sites.settle();
    expect(await sites.read('a1', '/d/e/f')).toBeUndefined();
    expect(await sites.until(sites.nodes.a1.list('/d'))).toHaveLength(1);
    expect(changes).toEqual([
      ['/d/empty', false],
      ['/d/e/f', false],
      ['/d/e/f', true],
    ]);
  });

  test('more files than fit in a message are spread, listed and fetched', async () => {
    const sites = await Sites.ready(['a1', 'b1']);
    const paths = Array.from({ length: 300 }, (_, n) => `/${n}`).sort();
    await sites.until(Promise.all(paths.map((path) => sites.nodes.a1.writeFile(path, bytes(path)))));
    await sites.settle();
    expect((await sites.until(sites.nodes.b1.list('/'))).map(({ path }) => path)).toEqual(paths);
    expect((await sites.until(Promise.all(paths.map((path) => sites.nodes.b1.readFile(path))))).map(text)).toEqual(
      paths,
    );
  });

  test.each(['latest-close', 'serial'])('%s: a collected tombstone lets no old copy come back', async (ordering) => {
    const sites = await withFile(['a1', 'a2', 'b1'], { server: { ordering, keepRemovedMs: LEASE_MS } });
    await sites.write('a1', 'stays', '/other');
    sites.simulation.crash('a1');
    await sites.until(sites.nodes.b1.remove('/f'));
    await sites.settle(30 * LEASE_MS);
    expect([sites.nodes.a.stats().entries, sites.nodes.b.stats().entries, sites.nodes.b1.stats().files]).toEqual([
      1, 1, 0,
    ]);
    sites.start('a1');
    await sites.settle();
    expect([await sites.read('a1'), await sites.read('b1'), await sites.read('b1', '/other')]).toEqual([
      undefined,
      undefined,
      'stays',
    ]);
    expect(await sites.write('b1', 'anew')).toBe('committed');
  });

  test('a tombstone stays while a site is cut off', async () => {
    const sites = await withFile(['a1', 'b1'], { server: { keepRemovedMs: LEASE_MS } });
    sites.isolate('b');
    await sites.write('b1', 'unheard of');
    await sites.until(sites.nodes.a1.remove('/f'));
    await sites.settle(30 * LEASE_MS);
    sites.simulation.heal();
    await sites.settle(2 * LEASE_MS);
    expect(await sites.read('b1')).toBeUndefined();
    expect(named(sites, 'superseded')).toMatchObject([{ mine: bytes('unheard of') }]);
  });

  test('a file that a restarted server never heard of is not taken for a removed one', async () => {
    const sites = await withFile(['a1', 'a2'], { server: { keepRemovedMs: LEASE_MS } });
    sites.simulation.crash('a1');
    sites.start('a');
    await sites.settle(30 * LEASE_MS);
    sites.start('a1');
    expect(await sites.read('a1')).toBe('one');
  });
});

describe('the only copy', () => {
  test('a read never falls back to an older version, and a write replaces a lost file', async () => {
    const sites = await withFile(['a1', 'a2']);
    await sites.write('a2', 'two');
    sites.simulation.crash('a2');
    await expect(sites.read('a1')).rejects.toThrow(/UNAVAILABLE.*newest version.*writeFile/);
    expect(await sites.write('a1', 'three')).toBe('committed');
    expect(await sites.read('a1')).toBe('three');
  });

  test('a copy at another site serves when the writer is away', async () => {
    const sites = await withFile(['a1', 'b1', 'c1']);
    await sites.read('c1');
    sites.simulation.crash('a1');
    expect(await sites.read('b1')).toBe('one');
  });

  test('maxBytes evicts what others have, but neither own writes nor the last copy', async () => {
    const sites = await Sites.ready(['a1', 'a2', 'b1'], { client: { maxBytes: 4 } });
    for (const [id, path] of [
      ['a1', '/last'],
      ['a2', '/x'],
      ['a2', '/y'],
    ])
      await sites.write(id, 'abcd', path);
    await sites.settle();
    await sites.read('b1', '/last');
    sites.simulation.crash('a1');
    for (const path of ['/x', '/y']) await sites.read('b1', path);
    await sites.settle(3 * LEASE_MS);
    expect([sites.nodes.b1.stats().bytes, sites.nodes.a2.stats().bytes]).toEqual([4, 8]);
    expect(await sites.read('a2', '/last')).toBe('abcd');
  });

  test('close hands files on, to another site if need be, and says which nobody took', async () => {
    const sites = await withFile(['a1', 'a2', 'b1']);
    await sites.until(sites.nodes.a1.close());
    expect(sites.nodes.a2.stats().keptFiles).toBe(1);
    await sites.until(sites.nodes.a2.close());
    await sites.settle();
    expect(await sites.read('b1')).toBe('one');
    await sites.until(sites.nodes.b1.close());
    expect(sites.events).toEqual([{ at: 'b1', name: 'stranded', paths: ['/f'] }]);
  });

  test('a close that the server may have published, unheard, counts as stranded', async () => {
    const sites = await withFile(['a1', 'a2']);
    const writing = sites.nodes.a1.writeFile('/new', bytes('two')).catch(({ message }) => message);
    await sites.simulation.run(2.5);
    sites.simulation.cut('a', 'a1');
    expect(await sites.until(writing)).toMatch(/may still take effect/);
    await sites.until(sites.nodes.a1.close());
    expect(named(sites, 'stranded')).toMatchObject([{ paths: ['/f', '/new'] }]);
  });

  test.each(['latest-close', 'serial'])(
    '%s: with two copies, a crash at any moment loses no file',
    async (ordering) => {
      for (let afterMs = 0.5; afterMs < 16; afterMs++) {
        const sites = await withFile(['a1', 'a2', 'a3'], { server: { ordering }, client: { copies: 2 } });
        let allowed = ['one', 'two'];
        void sites.nodes.a1.writeFile('/f', bytes('two')).then(() => allowed.shift());
        await sites.simulation.run(afterMs);
        sites.simulation.crash('a1');
        allowed = [...allowed];
        expect(allowed).toContain(await sites.read('a3'));
      }
    },
  );

  test('a close fails, and changes nothing, where there are too few clients for its copies', async () => {
    const sites = await withFile(['a1', 'a2']);
    sites.start('a2', { copies: 3 });
    await expect(sites.write('a2', 'two')).rejects.toThrow(/copies is 3.*Nothing was changed/);
    expect(await sites.read('a2')).toBe('one');
  });
});

describe('failures', () => {
  test('a close waits out the lease of a reader that it cannot reach, which then serves nothing', async () => {
    const sites = await withFile(['a1', 'a2']);
    await sites.read('a2');
    sites.simulation.cut('a', 'a2');
    expect(await sites.write('a1', 'two')).toBe('committed');
    await expect(sites.read('a2')).rejects.toThrow(/UNAVAILABLE.*"a" does not answer/);
  });

  test('a cut-off site keeps working, and converges afterwards', async () => {
    const sites = await withFile(['a1', 'b1', 'b2']);
    sites.isolate('b');
    await sites.settle(5 * LEASE_MS);
    expect(await sites.write('b1', 'two')).toBe('committed');
    expect([await sites.read('a1'), await sites.read('b2')]).toEqual(['one', 'two']);
    sites.simulation.heal();
    await sites.settle();
    expect(await sites.read('a1')).toBe('two');
  });

  test('a restarted server rebuilds from its clients and neighbours', async () => {
    const sites = await withFile(['a1', 'a2', 'b1']);
    await sites.write('b1', 'far', '/g');
    await sites.write('a1', 'two');
    sites.start('a');
    expect([await sites.read('a2'), await sites.read('a2', '/g')]).toEqual(['two', 'far']);
  });

  test('with a store, it also remembers a version whose holder is away', async () => {
    const sites = await withFile(['a1', 'a2'], { server: { store: memoryStore() } });
    sites.simulation.crash('a1');
    await sites.write('a2', 'two');
    sites.simulation.crash('a2');
    for (const id of ['a', 'a1']) sites.start(id);
    await expect(sites.read('a1')).rejects.toMatchObject(UNAVAILABLE);
  });
});

describe('serial', () => {
  const serial = { server: { ordering: 'serial' } };

  test('the privilege starts at the root, migrates along the tree, and stays', async () => {
    const sites = await Sites.ready(['a1', 'b1', 'c1'], serial);
    await sites.write('c1', 'one');
    expect(sites.wide).toEqual(['c → b want', 'b → a want', 'a → b news', 'b → c news']);
    sites.isolate('c');
    expect(await sites.write('c1', 'two')).toBe('committed');
  });

  test('no increment is lost', async () => {
    const ids = ['a1', 'a2', 'b1', 'c1'];
    const sites = await Sites.ready(ids, serial);
    const count = async (id) => {
      for (let done = 0; done < 5; ) {
        const file = await sites.nodes[id].open('/f');
        file.write(bytes(`${Number(text(file.data) ?? 0) + 1}`));
        if ((await file.close()).outcome === 'committed') done++;
      }
    };
    await sites.until(Promise.all(ids.map(count)));
    await sites.settle();
    expect([await sites.read('b1'), sites.events]).toEqual(['20', []]);
  });

  test('a cut-off site reads but cannot write, even after its server forgot that it gave the privilege away', async () => {
    const sites = await withFile(['a1', 'b1'], serial);
    await sites.write('b1', 'two');
    await sites.settle();
    await sites.read('a1');
    sites.isolate('a');
    sites.start('a');
    await expect(sites.write('a1', 'three')).rejects.toThrow(/UNAVAILABLE.*privilege.*Nothing was changed/);
    expect(await sites.read('a1')).toBe('two');
  });
});
