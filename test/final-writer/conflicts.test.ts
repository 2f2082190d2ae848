import { faultyStore } from 'covey-cache/testing';
import { describe, expect, test } from 'vitest';
import { seededRandom } from '../../src/core/hash.js';
import { MAX_GAPS } from '../../src/final-writer/limits.js';
import { follows, lineageOf } from '../../src/final-writer/version.js';
import { bytes, LEASE_MS, Sites, text, withFile } from './sites.js';

async function conflictsAt(sites, id) {
  const conflicts = await sites.until(sites.nodes[id].conflicts());
  return conflicts.map(({ path, mine, theirs }) => `${path}: ${text(mine)} lost to ${text(theirs?.data)}`);
}

/** a1's "mine" is committed, and then loses to b1's "theirs". `between` runs before the second close. */
async function raced(clients, options, between = () => {}) {
  const sites = await withFile(clients, options);
  const [mine, theirs] = [await sites.edit('a1', 'mine'), await sites.edit('b1', 'theirs')];
  await sites.until(mine.close());
  await between(sites);
  await sites.until(theirs.close());
  return sites.settle(3 * LEASE_MS);
}

const LOST = ['/f: mine lost to theirs'];
const keptFiles = (sites, ids) => ids.reduce((sum, id) => sum + sites.nodes[id].stats().keptFiles, 0);

test('a write that lost is kept over a restart, and reported once', async () => {
  const sites = await raced(['a1', 'b1']);
  sites.start('a1');
  expect([await conflictsAt(sites, 'a1'), await conflictsAt(sites, 'b1')]).toEqual([LOST, []]);
  expect(sites.eventsNamed('superseded')).toHaveLength(1);
});

test.each([
  ['mine', 'mine'],
  ['theirs', 'theirs'],
  [bytes('merged'), 'merged'],
])('resolving with %s ends the conflict at every keeper', async (keep, content) => {
  const ids = ['a1', 'a2', 'b1', 'b2'];
  const sites = await raced(ids, { client: { copies: 2 } });
  expect([await conflictsAt(sites, 'a1'), await conflictsAt(sites, 'a2')]).toEqual([LOST, []]);
  await sites.until(sites.nodes.a1.resolveConflict('/f', keep));
  await sites.settle(3 * LEASE_MS);
  expect([await sites.read('b1'), await conflictsAt(sites, 'a1'), keptFiles(sites, ids)]).toEqual([content, [], 2]);
  await expect(sites.until(sites.nodes.a1.resolveConflict('/f', keep))).rejects.toThrow(/^NOT_FOUND/);
});

test('a resolution does not overwrite a change that conflicts() has not shown', async () => {
  const sites = await raced(['a1', 'b1']);
  await conflictsAt(sites, 'a1');
  await sites.write('b1', 'later');
  await sites.settle();
  await expect(sites.until(sites.nodes.a1.resolveConflict('/f', 'mine'))).rejects.toThrow(/^CONFLICT.*changed again/);
  expect(await conflictsAt(sites, 'a1')).toEqual(['/f: mine lost to later']);
});

test('nor does it overwrite a change that followed a write of the same client', async () => {
  const sites = await raced(['a1', 'b1']);
  await conflictsAt(sites, 'a1');
  await sites.write('a1', 'own');
  await sites.settle();
  await sites.write('b1', 'later');
  await sites.settle();
  await expect(sites.until(sites.nodes.a1.resolveConflict('/f', 'mine'))).rejects.toThrow(/^CONFLICT.*changed again/);
  await conflictsAt(sites, 'a1');
  await sites.write('a1', 'own');
  await sites.until(sites.nodes.a1.resolveConflict('/f', bytes('merged')));
  expect(await sites.read('a1')).toBe('merged');
});

describe('of two conflicts about one file', () => {
  async function racedTwice() {
    const sites = await raced(['a1', 'b1']);
    const files = [await sites.edit('a1', 'mine 2'), await sites.edit('b1', 'theirs 2')];
    for (const file of files) await sites.until(file.close());
    await sites.settle();
    const conflicts = await sites.until(sites.nodes.a1.conflicts());
    const resolve = ({ version }, keep) => sites.until(sites.nodes.a1.resolveConflict('/f', keep, { version }));
    return { sites, conflicts, resolve };
  }

  test("the second's merge does not undo the first's", async () => {
    const { sites, conflicts, resolve } = await racedTwice();
    const merge = ({ mine, theirs }) => bytes(`${text(theirs.data)} + ${text(mine)}`);
    await resolve(conflicts[0], merge(conflicts[0]));
    await expect(resolve(conflicts[1], merge(conflicts[1]))).rejects.toThrow(/^CONFLICT.*changed again/);
    const [left] = await sites.until(sites.nodes.a1.conflicts());
    await resolve(left, merge(left));
    expect(await sites.read('a1')).toBe('theirs 2 + mine + mine 2');
  });

  test("both can be resolved with 'mine' from one listing", async () => {
    const { sites, conflicts, resolve } = await racedTwice();
    for (const conflict of conflicts) await resolve(conflict, 'mine');
    expect([await sites.read('a1'), await conflictsAt(sites, 'a1')]).toEqual(['mine 2', []]);
  });
});

test('a conflict can replace a later version that nobody has any more', async () => {
  const sites = await raced(['a1', 'b1']);
  await sites.write('b1', 'later, and lost');
  await sites.settle();
  sites.simulation.crash('b1');
  const [{ theirs }] = await sites.until(sites.nodes.a1.conflicts());
  expect(theirs).toEqual({ info: await sites.until(sites.nodes.a1.stat('/f')), data: undefined });
  await sites.until(sites.nodes.a1.resolveConflict('/f', 'mine'));
  expect(await sites.read('a1')).toBe('mine');
});

test("a successor keeps a conflict whose mark is damaged beyond its key's recovery", async () => {
  const store = faultyStore();
  const sites = await raced(['a1', 'a2', 'b1'], {}, async (sites) => {
    sites.start('a2', { store });
    await sites.read('a2');
    await sites.until(sites.nodes.a1.close());
  });
  for (const key of store.keys()) if (key.includes('/marks/')) store.damage(key, 'key');
  sites.start('a2', { store });
  await sites.settle(5 * LEASE_MS);
  expect(await conflictsAt(sites, 'a2')).toEqual(LOST);
});

test('a conflict that was out of sight while its store was unmounted is not deleted', async () => {
  const sites = await raced(['a1', 'b1']);
  const disk = sites.stores.a1;
  let mounted = true;
  const store = {
    read: async (...args) => (mounted ? disk.read(...args) : undefined),
    write: (...args) => disk.write(...args),
    delete: (...args) => disk.delete(...args),
    list: (...args) => disk.list(...args),
  };
  sites.start('a1', { store });
  await sites.settle();
  mounted = false;
  await conflictsAt(sites, 'a1');
  mounted = true;
  await sites.write('a1', 'later');
  await sites.settle();
  sites.start('a1');
  expect(await conflictsAt(sites, 'a1')).toEqual(['/f: mine lost to later']);
});

test('a conflict goes to a successor, and once resolved there does not return with its writer', async () => {
  const sites = await raced(['a1', 'a2', 'b1']);
  await sites.until(sites.nodes.a1.close());
  expect(await conflictsAt(sites, 'a2')).toEqual(LOST);
  await sites.until(sites.nodes.a2.resolveConflict('/f', 'theirs'));
  sites.start('a1');
  expect(await conflictsAt(sites, 'a1')).toEqual([]);
  expect(sites.eventsNamed('superseded')).toHaveLength(1);
});

test('a backup answers for a writer that is lost, until it is back', async () => {
  const sites = await raced(['a1', 'a2', 'b1'], { client: { copies: 2 } }, ({ simulation }) => simulation.crash('a1'));
  await sites.settle(5 * LEASE_MS);
  expect(await conflictsAt(sites, 'a2')).toEqual(LOST);
  expect(sites.eventsNamed('superseded')).toMatchObject([{ at: 'a2', mine: bytes('mine') }]);
  sites.start('a1');
  await sites.settle(5 * LEASE_MS);
  expect([await conflictsAt(sites, 'a1'), await conflictsAt(sites, 'a2')]).toEqual([LOST, []]);
});

describe('a writer that was away', () => {
  const options = { server: { keepRemovedMs: LEASE_MS } };
  const remove = (sites) => sites.until(sites.nodes.a2.remove('/f'));
  const collect = (sites) => sites.settle(20 * LEASE_MS);
  const write = (sites) => sites.write('a2', 'later');

  test.each([
    ['more writes', [write, write], true],
    ['a removal that is collected', [remove, collect], true],
    ['a removal that is collected, and a new file', [remove, collect, write], true],
    ['more writes', [write, write], false],
    ['a removal that is collected', [remove, collect], false],
    ['a removal that is collected, and a new file', [remove, collect, write], false],
  ])('hears of a loss only if there was one, after %s: %#', async (_, steps, isRace) => {
    const sites = await withFile(['a1', 'a2'], options);
    const stale = await sites.edit('a2', 'theirs');
    await sites.write('a1', 'mine');
    sites.simulation.crash('a1');
    if (isRace) await sites.until(stale.close());
    for (const step of steps) await step(sites);
    sites.start('a1');
    await sites.settle();
    expect(sites.eventsNamed('superseded').map(({ mine }) => text(mine))).toEqual(isRace ? ['mine'] : []);
  });
});

test.each([
  ['equal writes', (client) => client.writeFile('/f', bytes('same'))],
  ['two removals', (client) => client.remove('/f')],
])('%s that cross are no conflict', async (_, close) => {
  const sites = await withFile(['a1', 'b1']);
  const results = await sites.until(Promise.all([close(sites.nodes.a1), close(sites.nodes.b1)]));
  await sites.settle();
  expect(results).toMatchObject([{ outcome: 'committed' }, { outcome: 'committed' }]);
  expect([sites.events, await conflictsAt(sites, 'a1')]).toEqual([[], []]);
});

test('bad arguments are named', async () => {
  const { a1 } = new Sites(['a1']).nodes;
  await expect(a1.resolveConflict('/f', 'both')).rejects.toThrow(/keep must be "mine", "theirs" or/);
  await expect(a1.resolveConflict('/f', 'mine', { version: 1 })).rejects.toThrow(/version must be/);
  await expect(a1.conflicts({ sigal: 1 })).rejects.toThrow(/no option "sigal"/);
});

test.each([1, 3, 80])('with %i incarnations, ancestry is exact within its limits, and errs safely beyond', (runs) => {
  for (let seed = 0; seed < 5; seed++) {
    const random = seededRandom(seed);
    const versions = [];
    const last = new Map();
    for (let time = 1; time <= 300; time++) {
      const stamp = { time, site: 's', run: 2 * Math.floor(random() * runs) };
      const base = versions.at(-1 - Math.floor(random() * 2));
      const truth = new Set(base ? [base, ...base.truth] : []);
      const version = { stamp, size: 1, truth, ...lineageOf(base, last.get(stamp.run)) };
      const claimed = versions.filter((earlier) => follows(version, earlier));
      expect(claimed.every((earlier) => truth.has(earlier)) && (!base || claimed.includes(base)), `seed ${seed}`).toBe(
        true,
      );
      expect(version.gaps?.length ?? 0).toBeLessThanOrEqual(MAX_GAPS);
      if (time <= MAX_GAPS) expect(claimed.length, `seed ${seed}`).toBe(truth.size);
      versions.push(version);
      last.set(stamp.run, stamp);
    }
  }
});

test('a writer that first hears of its loss from a departing backup reports it', async () => {
  const sites = await withFile(['a1', 'a2', 'a3', 'b1', 'b2'], { client: { copies: 2 } });
  const files = [await sites.edit('a1', 'mine'), await sites.edit('b1', 'theirs')];
  sites.isolate('a');
  for (const file of files) await sites.until(file.close());
  await sites.settle(LEASE_MS / 4);
  const backup = ['a2', 'a3'].find((id) => sites.nodes[id].stats().keptFiles > 0);
  sites.simulation.heal();
  sites.simulation.cut('a', 'a1');
  await sites.settle(LEASE_MS / 2);
  await sites.until(sites.nodes[backup].close());
  sites.simulation.heal();
  await sites.settle(5 * LEASE_MS);
  expect(sites.eventsNamed('superseded')).toMatchObject([{ at: 'a1', mine: bytes('mine') }]);
});

test.each(['leaves', 'resolves'])(
  'a writer whose store failed when it lost reports the loss before it %s',
  async (end) => {
    const sites = await withFile(['a1', 'a2', 'b1']);
    const store = faultyStore();
    let fails = false;
    const read = (...args) => (fails ? Promise.reject(new Error('EIO')) : store.read(...args));
    sites.start('a1', { store: { ...store, read } });
    sites.isolate('a');
    await sites.write('a1', 'mine', '/raced');
    await sites.write('b1', 'theirs', '/raced');
    fails = true;
    sites.simulation.heal();
    await sites.settle(LEASE_MS);
    fails = false;
    const { a1 } = sites.nodes;
    await sites.until(end === 'leaves' ? a1.close() : a1.resolveConflict('/raced', 'theirs'));
    await sites.settle(5 * LEASE_MS);
    expect(sites.eventsNamed('superseded')).toMatchObject([{ path: '/raced', mine: bytes('mine') }]);
  },
);
