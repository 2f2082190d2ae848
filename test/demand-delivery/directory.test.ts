import { describe, expect, test } from 'vitest';
import { CoveyError } from '../../src/core/errors.js';
import { DemandDelivery, DirectoryServer } from '../../src/demand-delivery/index.js';
import { memoryStore } from '../../src/runtime/memory-store.js';
import { memoryOrigin } from '../../src/testing/memory-origin.js';
import { Workbench } from '../../src/testing/workbench/workbench.js';
import { blobsOf, LEASE_MS, Mirror, POLL_MS } from './mirror.js';

const files = { '/a': 'one', '/d/b': 'two', '/d/e/c': 'three' };
const code = (code) => expect.objectContaining({ code });

describe('the machines', () => {
  function bench() {
    const mounts = { '/': 'origin' };
    const config = { directories: ['dir'], mounts, maxBytes: 0, leaseMs: LEASE_MS, timeoutMs: 3000 };
    const edge = new DemandDelivery({ id: 'a', ...config });
    const dir = new DirectoryServer({ mounts, pollMs: POLL_MS, epoch: 'first' });
    const bench = new Workbench({ dir, a: edge });
    const listed = (...names) => {
      const listing = names.map((name) => ({ path: `/${name}`, kind: 'file', size: 1, modifiedAt: 0, version: 'v' }));
      return bench.step('dir', { type: 'listed', path: '/', listing });
    };
    bench.step('dir', { type: 'start' });
    listed('x').step('a', { type: 'start', copies: [] }).settle();
    return { bench, edge, poll: (...names) => bench.advance(POLL_MS) && listed(...names) };
  }

  test('a new edge is sent the whole tree (ALIST)', () => {
    expect(bench().bench.transcript()).toEqual([
      'a → dir  join',
      'dir → a  health',
      'dir → a  roster',
      'a → dir  follow',
      'dir → a  tree-part',
      'a → dir  follow',
      'dir → a  current',
    ]);
  });

  test('a change is pushed (UPDATE), and a poll that finds none sends nothing', () => {
    const { bench: world, edge, poll } = bench();
    world.forget();
    expect(poll('x').settle().transcript()).toEqual([]);
    expect(poll('y').settle().transcript()).toEqual(['dir → a  update', 'a → dir  follow', 'dir → a  current']);
    expect(edge.list('/').map(({ path }) => path)).toEqual(['/y']);
  });

  test('an edge that sees a gap asks for what it missed (MLIST)', () => {
    const { bench: world, edge, poll } = bench();
    poll('x', 'y');
    const [missed] = world.inFlight;
    poll('x', 'y', 'z');
    missed.message = { ...missed.message, from: { epoch: 'first', sequence: 1 }, to: { epoch: 'first', sequence: 2 } };
    world.deliver();
    expect(edge.status().sequence).toBe(0);
    world.forget().settle();
    expect(world.transcript().filter((line) => line.startsWith('dir'))).toEqual([
      'dir → a  update',
      'dir → a  update',
      'dir → a  current',
    ]);
    expect(edge.list('/')).toHaveLength(3);
  });
});

describe('the tree', () => {
  test('joins the origins at their mounts, and is listed without asking anyone', async () => {
    const mirror = new Mirror({ files });
    mirror.mounts['/more/deep'] = memoryOrigin({ id: 'second', files: { '/a': 'other' } });
    await mirror.start(['a']);
    const { lists } = mirror.origin.counts;
    expect(await mirror.names('a', '/')).toEqual(['more', 'pub']);
    expect(await mirror.names('a', '/pub/d')).toEqual(['b', 'e']);
    expect([mirror.origin.counts.lists, mirror.origin.counts.reads, mirror.transcript()]).toEqual([lists, 0, []]);
    expect(await mirror.text('a', '/more/deep/a')).toBe('other');
    expect(await mirror.read('a', '/pub/none')).toBeUndefined();
    expect(await mirror.read('a', '/pub/d')).toBeUndefined();
    await expect(mirror.names('a', '/pub/a')).rejects.toEqual(code('NOT_FOUND'));
  });

  test('follows additions, changes and deletions, and copies of the old files go', async () => {
    const mirror = await new Mirror({ files }).start(['a']);
    for (const path of ['/pub/a', '/pub/d/e/c']) await mirror.read('a', path);
    mirror.origin.put('/a', 'changed');
    mirror.origin.drop('/d/e/c');
    mirror.origin.put('/d/e', 'now a file');
    await mirror.poll();
    expect(await blobsOf(mirror.stores.a)).toEqual([]);
    expect([await mirror.text('a', '/pub/a'), await mirror.text('a', '/pub/d/e')]).toEqual(['changed', 'now a file']);
    expect(mirror.nodes.a.status().entries).toBe(5);
  });

  test('comes in parts when it is large', async () => {
    const many = Array.from({ length: 3000 }, (_, i) => [`/${i}${'x'.repeat(240)}`, '']);
    const mirror = new Mirror({ files: Object.fromEntries(many) });
    mirror.directory();
    mirror.edge('a');
    expect(await mirror.names('a')).toHaveLength(3000);
    expect(mirror.transcript()).toContain('a → dir  next-part');
  });

  test('loses nothing to a poll that fails half-way, and takes what that poll did see', async () => {
    const mirror = await new Mirror({ files }).start(['a']);
    mirror.paced.list = (path) => (path === '/d' ? Promise.reject(new Error('reset')) : mirror.origin.list(path));
    mirror.origin.put('/new', '');
    await mirror.poll();
    expect([await mirror.names('a'), await mirror.names('a', '/pub/d/e')]).toEqual([['a', 'd', 'new'], ['c']]);
    expect(mirror.warnings).toEqual(['dir: Could not list "/pub/d", so it stays as it was: reset']);
  });

  test('is not emptied by an origin that denies its root, nor held up by one that hangs', async () => {
    const mirror = new Mirror({ files });
    const other = memoryOrigin({ id: 'second' });
    mirror.mounts['/other'] = other;
    await mirror.start(['a']);
    mirror.paced.list = () => Promise.reject(new CoveyError('NOT_FOUND', 'no'));
    await mirror.poll();
    mirror.paced.list = () => new Promise(() => {});
    await mirror.poll();
    other.put('/new', '');
    await mirror.poll();
    expect([await mirror.names('a'), await mirror.names('a', '/other')]).toEqual([['a', 'd'], ['new']]);
  });

  test('says "unavailable", not "not found", of an origin that has never been reached', async () => {
    const mirror = new Mirror({ files });
    mirror.origin.reachable = false;
    await mirror.start(['a']);
    await expect(mirror.names('a')).rejects.toEqual(code('UNAVAILABLE'));
    await expect(mirror.read('a', '/pub/d/b')).rejects.toEqual(code('UNAVAILABLE'));
    mirror.origin.reachable = true;
    await mirror.poll();
    expect(await mirror.text('a', '/pub/d/b')).toBe('two');
  });

  test.each(['FORBIDDEN', 'NOT_FOUND'])('keeps a directory that says %s while its parent lists it', async (code) => {
    const mirror = await new Mirror({ files }).start(['a']);
    await mirror.read('a', '/pub/d/b');
    mirror.paced.list = (path) =>
      path === '/d' ? Promise.reject(new CoveyError(code, 'no')) : mirror.origin.list(path);
    await mirror.poll();
    expect([await mirror.text('a', '/pub/d/b'), mirror.origin.counts.reads]).toEqual(['two', 1]);
    expect(mirror.warnings).toEqual([`dir: Could not list "/pub/d", so it stays as it was: ${code}: no`]);
  });

  test('does not serve a directory that the origin has always forbidden, and says so once', async () => {
    const mirror = new Mirror({ files });
    mirror.paced.list = (path) => (path === '/d' ? Promise.reject({ code: 'FORBIDDEN' }) : mirror.origin.list(path));
    await (await mirror.start(['a'])).poll();
    await expect(mirror.read('a', '/pub/d/b')).rejects.toEqual(code('FORBIDDEN'));
    expect(mirror.warnings).toHaveLength(1);
  });

  test('keeps whatever a listing says inside its own directory, and ends at a loop', async () => {
    const mirror = new Mirror();
    const entry = (path, kind = 'file') => ({ path, kind, size: Number.NaN, modifiedAt: Number.NaN, version: 'v' });
    mirror.paced.list = async () => [entry('/..'), entry('/../../out'), entry('/a\0b'), entry('/loop', 'directory')];
    await mirror.start(['a']);
    expect([await mirror.names('a', '/'), await mirror.names('a')]).toEqual([['pub'], ['loop', 'out']]);
  });
});

describe('directory servers', () => {
  test('an edge fails over, and with none reachable serves what it knows and says so', async () => {
    const mirror = new Mirror({ files });
    mirror.directory('one');
    mirror.directory('two');
    const edge = mirror.edge('a', { directories: ['one', 'two'] });
    const events = [];
    edge.on('stale', ({ stale }) => events.push(stale));
    await mirror.read('a', '/pub/a');
    expect(edge.status()).toMatchObject({ directory: 'one', stale: false });
    mirror.sim.crash('one');
    mirror.origin.put('/new', '');
    await mirror.settle(5 * LEASE_MS);
    expect(edge.status()).toMatchObject({ directory: 'two', stale: false, files: 1 });
    mirror.sim.crash('two');
    await mirror.settle(5 * LEASE_MS);
    expect([edge.status().stale, await mirror.names('a')]).toEqual([true, ['a', 'd', 'new']]);
    expect(await mirror.text('a', '/pub/d/b')).toBe('two');
    mirror.directory('one');
    await mirror.settle(LEASE_MS);
    expect(events).toEqual([false, true, false]);
  });

  test('one that starts afresh while the origin is down takes nothing from the edges', async () => {
    const mirror = await new Mirror({ files }).start(['a']);
    await mirror.read('a', '/pub/d/e/c');
    mirror.origin.reachable = false;
    mirror.origin.drop('/d/b');
    mirror.directory();
    await mirror.settle(5 * LEASE_MS);
    expect(mirror.transcript()).toContain('dir → a  tree-part');
    expect([await mirror.names('a', '/pub/d'), await mirror.text('a', '/pub/d/e/c')]).toEqual([['b', 'e'], 'three']);
    mirror.origin.reachable = true;
    await mirror.poll();
    expect([await mirror.names('a', '/pub/d'), mirror.nodes.a.status().files]).toEqual([['e'], 1]);
  });

  test('one with a store restarts without sending the tree again, and without its origin', async () => {
    const mirror = new Mirror({ files });
    const store = memoryStore();
    mirror.directory('dir', { store });
    mirror.edge('a');
    await mirror.settle();
    mirror.origin.put('/new', '');
    await mirror.poll();
    mirror.origin.reachable = false;
    mirror.sim.forget();
    mirror.directory('dir', { store });
    await mirror.settle(5 * LEASE_MS);
    expect(mirror.transcript()).toContain('dir → a  update');
    expect(mirror.transcript()).not.toContain('dir → a  tree-part');
    mirror.edge('b');
    expect(await mirror.names('b')).toEqual(['a', 'd', 'new']);
  });

  test('the stored updates are folded into the stored tree, so they do not pile up', async () => {
    const mirror = new Mirror({ record: false });
    mirror.directory('dir', { pollMs: 10 });
    mirror.edge('a');
    for (let i = 0; i < 300; i++) {
      mirror.origin.put(`/${i}`, '');
      await mirror.settle(15);
    }
    await mirror.settle();
    expect((await blobsOf(mirror.stores.a, '/update/')).length).toBeLessThan(100);
    mirror.sim.crash('dir');
    mirror.edge('a');
    expect(await mirror.names('a')).toHaveLength(300);
  });

  test('calls wait for a slow first walk, but not for a server that is not there', async () => {
    const mirror = new Mirror({ files });
    mirror.edge('a');
    await expect(mirror.names('a')).rejects.toThrow(/UNAVAILABLE.*no directory server \("dir"\)/);
    mirror.paced.list = (path) => mirror.sim.sleep(4 * LEASE_MS).then(() => mirror.origin.list(path));
    mirror.directory();
    expect(await mirror.names('a')).toEqual(['a', 'd']);
  });
});
