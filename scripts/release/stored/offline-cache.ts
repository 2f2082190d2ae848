// The store of an offline cache that holds a hoard, changes that were not sent, and a conflict.
import { deepStrictEqual } from 'node:assert';
import { join } from 'node:path';
import { bodyOf, bytes, expectContent, expectListing, FILES, fingerprint } from './content.js';
import { changeOrigin, cutOffOrigin, originOf, restoreOrigin } from './origin-folder.js';
import { type Scenario, TIMING, waitFor } from './scenario.js';

const DISPUTED = '/docs/disputed.txt';
const MINE = bytes('mine');
const THEIRS = bytes('theirs');
const UNSENT = { '/docs/new.txt': bytes('new'), '/docs/edited.txt': bytes('edited'), '/docs/removed.txt': undefined };

export const offlineCache: Scenario = {
  name: "an offline cache's store",

  async write(release, folder) {
    const earlier = bytes('earlier');
    changeOrigin(folder, { ...FILES, [DISPUTED]: earlier, '/docs/edited.txt': earlier, '/docs/removed.txt': earlier });
    await using store = await release.diskStore(join(folder, 'cache'));
    await using cache = release.createOfflineCache({ ...TIMING, origin: originOf(release, folder), store });
    await cache.hoard('/docs');

    await cache.readFile(DISPUTED);
    changeOrigin(folder, { [DISPUTED]: THEIRS });
    await cache.writeFile(DISPUTED, MINE);
    await cache.reintegrate();
    await waitFor('the conflict', async () => (await cache.conflicts())[0]?.theirs?.data !== undefined);

    cutOffOrigin(folder);
    for (const [path, data] of Object.entries(UNSENT)) await (data ? cache.writeFile(path, data) : cache.remove(path));
  },

  async open(today, folder) {
    const origin = originOf(today, folder);
    await using store = await today.diskStore(join(folder, 'cache'));
    await using cache = today.createOfflineCache({ ...TIMING, origin, store, hoardWalkMs: 200 });
    const expected = { ...FILES, ...UNSENT, [DISPUTED]: MINE };
    await expectContent(expected, (path) => cache.readFile(path));
    await expectListing(expected, cache);
    const conflicts = await cache.conflicts();
    deepStrictEqual(
      conflicts.map(({ path, reason, mine, theirs }) => [path, reason, fingerprint(mine), fingerprint(theirs?.data)]),
      [[DISPUTED, 'changed', fingerprint(MINE), fingerprint(THEIRS)]],
    );

    // The origin takes the changes only if they still name the versions that they were based on.
    restoreOrigin(folder);
    await waitFor('the cache to reconnect', () => cache.stats().connected);
    await cache.resolveConflict(DISPUTED, 'mine');
    deepStrictEqual((await cache.reintegrate()).conflicts, []);
    await expectContent(expected, (path) => origin.read(path).then(bodyOf));

    // Only a hoard that is still in force fetches a file that nobody asked for.
    changeOrigin(folder, { '/docs/later.txt': bytes('later') });
    await waitFor(
      'the hoard to fetch a new file',
      async () => (await cache.inspect('/docs/later.txt'))?.state === 'clean',
    );
  },
};
