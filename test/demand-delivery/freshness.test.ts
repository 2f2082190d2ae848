import { describe, expect, test } from 'vitest';
import { CoveyError } from '../../src/core/errors.js';
import { MountRules } from '../../src/demand-delivery/machine/mount-rules.js';
import { reportProgress } from '../../src/runtime/progress.js';
import { memoryOrigin } from '../../src/testing/memory-origin.js';
import { LEASE_MS, Mirror } from './mirror.js';
import { refusing, withLoops, withoutListings, withoutValidators } from './origin-kinds.js';

const NEVER = 1e9;
const code = (code) => expect.objectContaining({ code });
const repository = { '/dists/Release': 'release 1', '/dists/main/Packages': 'packages 1', '/pool/1.deb': 'deb 1' };

/** Two edges and a directory server that never polls by itself. */
async function fleet({ wrap = (origin) => origin, options = {}, files = repository } = {}) {
  const mirror = new Mirror({ files, network: { latencyMs: 2 } });
  mirror.mounts['/pub'] = wrap(mirror.paced);
  const mountOptions = { '/pub': options };
  mirror.directory('dir', { pollMs: NEVER, mountOptions });
  for (const id of ['a', 'b']) mirror.edge(id, { mountOptions });
  await mirror.settle();
  return mirror;
}

function republish({ origin }) {
  origin.put('/dists/Release', 'release 2');
  origin.put('/dists/main/Packages', 'packages 2');
  origin.put('/pool/2.deb', 'deb 2');
  origin.drop('/pool/1.deb');
}

const healthOf = (mirror, id = 'a') => mirror.nodes[id].status().mounts.find(({ path }) => path === '/pub');

describe('pull-through', () => {
  test('lists nothing, and each byte leaves the origin once', async () => {
    const mirror = await fleet({ wrap: withoutListings });
    const reads = ['a', 'b', 'a', 'b'].map((id) => mirror.fetch(id, '/pub/pool/1.deb'));
    await mirror.sim.until(Promise.all(reads));
    expect(mirror.origin.counts).toMatchObject({ lists: 0, stats: 2, reads: 1 });
    expect(await mirror.read('a', '/pub/none')).toBeUndefined();
    await expect(mirror.names('a')).rejects.toEqual(code('FORBIDDEN'));
  });

  test.each([
    ["the mount's", undefined, { lifetimeMs: 5000 }],
    ["the origin's", { lifetimeMs: 5000 }, { lifetimeMs: 1 }],
    ["a pattern's", { lifetimeMs: NEVER }, { lifetimes: { Release: 5000, '*': 1 } }],
  ])('asks again after %s lifetime, and downloads only what has changed', async (_, freshness, options) => {
    const mirror = await fleet({ wrap: (origin) => withoutListings(origin, freshness), options });
    const after = async (waitMs) => {
      await mirror.settle(waitMs);
      return [await mirror.text('a', '/pub/dists/Release'), mirror.origin.counts.stats, mirror.origin.counts.reads];
    };
    expect(await after(1)).toEqual(['release 1', 1, 1]);
    expect(await after(5100)).toEqual(['release 1', 2, 1]);
    republish(mirror);
    expect(await after(4800)).toEqual(['release 1', 2, 1]);
    expect(await after(300)).toEqual(['release 2', 3, 2]);
  });

  test('a file without a validator is never older than its lifetime, even by way of another edge', async () => {
    const mirror = await fleet({
      wrap: (origin) => withoutListings(withoutValidators(origin)),
      options: { lifetimeMs: 1000 },
    });
    await mirror.read('a', '/pub/dists/Release');
    republish(mirror);
    await mirror.settle(400);
    expect([await mirror.text('b', '/pub/dists/Release'), mirror.origin.counts.reads]).toEqual(['release 1', 1]);
    await mirror.settle(610);
    for (const id of ['b', 'a']) expect(await mirror.text(id, '/pub/dists/Release')).toBe('release 2');
  });

  test('a refusal evicts nothing, and a deletion does', async () => {
    let refuses = false;
    const mirror = await fleet({
      wrap: (origin) => refusing(withoutListings(origin), () => refuses),
      options: { lifetimeMs: 0 },
    });
    await mirror.read('a', '/pub/pool/1.deb');
    refuses = true;
    expect([await mirror.text('a', '/pub/pool/1.deb'), healthOf(mirror).state]).toEqual(['deb 1', 'degraded']);
    expect(mirror.warnings).toEqual([expect.stringContaining('served unconfirmed')]);
    await expect(mirror.read('a', '/pub/dists/Release')).rejects.toEqual(code('FORBIDDEN'));
    refuses = false;
    republish(mirror);
    expect([await mirror.read('a', '/pub/pool/1.deb'), mirror.nodes.a.status().files]).toEqual([undefined, 0]);
    expect(healthOf(mirror).state).toBe('ok');
  });

  test('must-revalidate gives an error in an outage but keeps the copy, and no-store keeps nothing', async () => {
    const strict = await fleet({ wrap: (origin) => withoutListings(origin, { lifetimeMs: 0, mustRevalidate: true }) });
    await strict.read('a', '/pub/pool/1.deb');
    strict.origin.reachable = false;
    await expect(strict.read('a', '/pub/pool/1.deb')).rejects.toEqual(code('UNAVAILABLE'));
    expect(strict.nodes.a.status().files).toBe(1);

    const secret = await fleet({ wrap: (origin) => withoutListings(origin, { lifetimeMs: 0, noStore: true }) });
    expect([await secret.text('a', '/pub/pool/1.deb'), secret.nodes.a.status().files]).toEqual(['deb 1', 0]);
  });

  test('a restarted edge confirms its copy without downloading it', async () => {
    const mirror = await fleet({ wrap: withoutListings });
    await mirror.read('a', '/pub/pool/1.deb');
    mirror.edge('a');
    expect([await mirror.text('a', '/pub/pool/1.deb'), mirror.origin.counts.reads]).toEqual(['deb 1', 1]);
  });
});

describe('generations', () => {
  test.each([
    ['a newer file', '/pub/dists/main/Packages', 'packages 2'],
    ['a file that is gone', '/pub/pool/1.deb', undefined],
  ])('once a fetch finds %s, no edge serves the old index', async (_, path, text) => {
    const mirror = await fleet();
    for (const id of ['a', 'b']) await mirror.read(id, '/pub/dists/Release');
    republish(mirror);
    expect(await mirror.text('a', path)).toBe(text);
    for (const id of ['a', 'b']) expect(await mirror.text(id, '/pub/dists/Release')).toBe('release 2');
    await mirror.settle(10 * LEASE_MS);
    const before = { ...mirror.origin.counts };
    expect([await mirror.names('b', '/pub/pool'), await mirror.text('b', '/pub/dists/Release')]).toEqual([
      ['2.deb'],
      'release 2',
    ]);
    expect(mirror.origin.counts).toEqual(before);
  });

  test('an index with a short lifetime brings the rest along', async () => {
    const mirror = await fleet({ options: { lifetimes: { Release: 100 } } });
    for (const path of Object.keys(repository)) await mirror.read('a', `/pub${path}`);
    republish(mirror);
    await mirror.settle(101);
    expect([await mirror.text('a', '/pub/dists/Release'), await mirror.text('a', '/pub/dists/main/Packages')]).toEqual([
      'release 2',
      'packages 2',
    ]);
  });

  test('a walk that saw half of a republish does not mix them', async () => {
    const mirror = new Mirror({ files: repository });
    await mirror.start(['a']);
    await mirror.read('a', '/pub/dists/Release');
    mirror.paced.list = (path) => {
      if (path === '/dists/main' && !mirror.origin.peek('/pool/2.deb')) republish(mirror);
      return mirror.origin.list(path);
    };
    await mirror.poll();
    expect([await mirror.text('a', '/pub/dists/main/Packages'), await mirror.text('a', '/pub/dists/Release')]).toEqual([
      'packages 2',
      'release 2',
    ]);
  });

  test('a new name is found at once, also in a new directory', async () => {
    const mirror = await fleet();
    mirror.origin.put('/pool/2.deb', 'deb 2');
    mirror.origin.put('/new/deep/f', 'new');
    expect([await mirror.text('a', '/pub/pool/2.deb'), await mirror.text('b', '/pub/new/deep/f')]).toEqual([
      'deb 2',
      'new',
    ]);
    expect(await mirror.names('a', '/pub/new/deep')).toEqual(['f']);
  });

  test('a flood of misses costs a few listings, and a name that it hid still turns up', async () => {
    const mirror = await fleet();
    const { lists } = mirror.origin.counts;
    for (let i = 0; i < 500; i++) expect(await mirror.read('a', `/pub/pool/none-${i}`)).toBeUndefined();
    expect([mirror.origin.counts.lists - lists, mirror.origin.counts.stats]).toEqual([3, 0]);
    mirror.origin.put('/pool/2.deb', 'deb 2');
    await mirror.settle(2100);
    expect(await mirror.names('a', '/pub/pool')).toEqual(['1.deb', '2.deb']);
  });

  test('an origin that never stops changing is walked less and less often', async () => {
    const mirror = await fleet();
    for (let i = 0; i < 600; i++) {
      mirror.origin.put('/dists/Release', `release ${i}`);
      await mirror.read('a', '/pub/dists/Release');
      await mirror.settle(100);
    }
    expect(mirror.nodes.dir.status().polls).toBeLessThan(10);
  });

  test("a walk's older listing does not undo a recheck", async () => {
    const mirror = await fleet();
    mirror.paced.list = async (path) => {
      const infos = await mirror.origin.list(path);
      if (path === '/dists') await mirror.sim.sleep(500);
      return infos;
    };
    mirror.origin.put('/pool/1.deb', 'seen by the walk');
    await mirror.sim.until(mirror.nodes.a.refresh('/pub/dists/Release'));
    await mirror.settle(50);
    const { version } = mirror.origin.put('/pool/1.deb', 'seen by the recheck');
    await mirror.read('a', '/pub/pool/none');
    await mirror.settle(600);
    expect(await mirror.sim.until(mirror.nodes.b.list('/pub/pool'))).toMatchObject([{ version }]);
  });
});

describe('walks', () => {
  test('a loop is cut, and files are still served through it', async () => {
    const mirror = await fleet({ wrap: (origin) => withLoops(origin, ['ubuntu', 'updates']) });
    expect(mirror.origin.counts.lists).toBe(8);
    expect(await mirror.text('a', '/pub/ubuntu/updates/dists/Release')).toBe('release 1');
  });

  test('levels that only look alike are no loop', async () => {
    const mirror = await fleet({ files: { '/0/0/0/0/f': 'deep' } });
    expect(await mirror.names('a', '/pub/0/0/0/0')).toEqual(['f']);
  });

  test('a file that cannot be looked up stays as it was, and shows in the health', async () => {
    const mirror = await new Mirror({ files: { '/bad': 'held', '/good': 'old' } }).start(['a']);
    await mirror.read('a', '/pub/bad');
    const doubted = (info) => (info.path === '/bad' ? { ...info, version: '?', problem: '403' } : info);
    mirror.paced.list = async (path) => (await mirror.origin.list(path)).map(doubted);
    mirror.origin.put('/good', 'new');
    await mirror.poll();
    expect([
      await mirror.text('a', '/pub/bad'),
      await mirror.text('a', '/pub/good'),
      mirror.origin.counts.reads,
    ]).toEqual(['held', 'new', 2]);
    expect(healthOf(mirror)).toMatchObject({ state: 'degraded', failures: 1, problem: '"/pub/bad": 403' });
    mirror.origin.reachable = false;
    await mirror.poll();
    expect(healthOf(mirror).state).toBe('unreachable');
  });

  test('a slow first walk shows its progress, and holds up neither its own files nor another mount', async () => {
    const mirror = new Mirror({ files: repository });
    mirror.mounts['/other'] = memoryOrigin({ id: 'other', files: { '/f': 'other' } });
    mirror.paced.list = async (path) =>
      (path === '/dists' && (await mirror.sim.sleep(10_000))) || mirror.origin.list(path);
    await mirror.start(['a']);
    expect([await mirror.text('a', '/other/f'), await mirror.names('a', '/pub/pool')]).toEqual(['other', ['1.deb']]);
    expect(await mirror.text('a', '/pub/dists/Release')).toBe('release 1');
    expect(healthOf(mirror)).toMatchObject({ state: 'walking', progress: { listed: 2, waiting: 1 } });
    expect(await mirror.names('a', '/pub/dists')).toEqual(['Release', 'main']);
    await mirror.settle();
    expect(healthOf(mirror)).toEqual({ path: '/pub', state: 'ok', listings: true, failures: 0 });
  });

  test('an origin that reports progress is not taken for silent', async () => {
    const slow = (origin) => ({
      ...origin,
      async read(path, options) {
        for (let i = 0; i < 10; i++) await mirror.sim.sleep(LEASE_MS).then(() => reportProgress(options.signal));
        return origin.read(path, options);
      },
    });
    const mirror = await fleet({ wrap: slow });
    expect(await mirror.text('a', '/pub/pool/1.deb')).toBe('deb 1');
  });
});

describe('patterns', () => {
  test.each([
    [{ exclude: ['*.iso'] }, '/m/a/b.iso', 'file', false],
    [{ exclude: ['tmp/'] }, '/m/a/tmp/f', 'file', false],
    [{ exclude: ['/tmp'] }, '/m/a/tmp', 'directory', true],
    [{ exclude: ['/tmp/**'] }, '/m/tmp', 'directory', false],
    [{ exclude: ['m'] }, '/m/f', 'file', true],
    [{ include: ['/dists/stable'] }, '/m/dists', 'directory', true],
    [{ include: ['/dists/stable'] }, '/m/dists/stable/a/f', 'file', true],
    [{ include: ['/dists/stable'] }, '/m/dists/f', 'file', false],
    [{ include: ['/dists/stable'] }, '/m/pool', 'directory', false],
    [{ include: ['*.deb'] }, '/m/pool', 'directory', true],
    [{ include: ['*.deb'], exclude: ['*-dbg*'] }, '/m/a-dbg.deb', 'file', false],
  ])('%j admits %s as a %s: %s', (options, path, kind, admitted) => {
    expect(new MountRules('/m', options).admits(path, kind)).toBe(admitted);
  });

  test.each([true, false])('what is excluded never reaches the origin, with listings %s', async (listings) => {
    const mirror = await fleet({ options: { listings, exclude: ['/dists'] } });
    expect(await mirror.read('a', '/pub/dists/Release')).toBeUndefined();
    await expect(mirror.names('a', '/pub/dists')).rejects.toEqual(code('NOT_FOUND'));
    expect(mirror.origin.counts).toMatchObject({ lists: listings ? 2 : 0, stats: 0, reads: 0 });
    expect(await mirror.text('a', '/pub/pool/1.deb')).toBe('deb 1');
  });

  test.each([
    [{ '/other': {} }, /mountOptions has no option "\/other"/],
    [{ '/pub': { include: '*.deb' } }, /\["\/pub"\]\.include must be an array/],
    [{ '/pub': { lifetimes: { Release: -1 } } }, /lifetimes\["Release"\] must be a number/],
  ])('%j is refused', (mountOptions, message) => {
    expect(() => new Mirror().edge('a', { mountOptions })).toThrow(message);
  });
});

test('a refresh finds a change that no listing shows', async () => {
  const mirror = await fleet();
  await mirror.read('b', '/pub/pool/1.deb');
  const listed = await mirror.origin.list('/pool');
  mirror.paced.list = async (path) => (path === '/pool' ? listed : mirror.origin.list(path));
  mirror.origin.put('/pool/1.deb', 'rebuilt');
  await mirror.sim.until(mirror.nodes.a.refresh('/pub/pool'));
  await mirror.settle(10 * LEASE_MS);
  expect(await mirror.text('b', '/pub/pool/1.deb')).toBe('rebuilt');
});

describe.each([true, false])('an operator, with listings %s,', (listings) => {
  test('refreshes every edge from one, and unchanged copies stay', async () => {
    const mirror = await fleet({ options: { listings } });
    mirror.origin.put('/stays', 'same');
    for (const path of ['/pub/stays', '/pub/dists/Release']) await mirror.read('b', path);
    republish(mirror);
    await mirror.sim.until(mirror.nodes.a.refresh('/pub/dists'));
    await mirror.settle(5);
    expect([
      await mirror.text('b', '/pub/dists/Release'),
      await mirror.text('b', '/pub/stays'),
      mirror.origin.counts.reads,
    ]).toEqual(['release 2', 'same', 3]);
  });

  test('purges a directory from every edge, with what is still arriving', async () => {
    const mirror = await fleet({ options: { listings } });
    for (const path of ['/pub/pool/1.deb', '/pub/dists/Release']) await mirror.read('b', path);
    const { read } = mirror.paced;
    mirror.paced.read = (...args) => mirror.sim.sleep(100).then(() => read(...args));
    const arriving = mirror.fetch('a', '/pub/dists/main/Packages');
    await mirror.settle(50);
    await mirror.sim.until(Promise.all([mirror.nodes.a.purge('/pub/dists'), arriving]));
    expect(['a', 'b'].map((id) => mirror.nodes[id].status().files)).toEqual([0, 1]);
    await expect(mirror.sim.until(mirror.nodes.a.purge('/elsewhere'))).rejects.toBeInstanceOf(CoveyError);
  });
});
