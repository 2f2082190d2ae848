// A bundle that an offline cache exported, imported by a cache that has never reached the origin.
import { deepStrictEqual } from 'node:assert';
import { createReadStream } from 'node:fs';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expectContent, expectListing, FILES } from './content.js';
import { changeOrigin, cutOffOrigin, originOf } from './origin-folder.js';
import { type Scenario, TIMING } from './scenario.js';

export const bundle: Scenario = {
  name: 'a bundle',

  async write(release, folder) {
    changeOrigin(folder, FILES);
    await using store = await release.diskStore(join(folder, 'exporter'));
    await using cache = release.createOfflineCache({ ...TIMING, origin: originOf(release, folder), store });
    await writeFile(join(folder, 'docs.tar'), cache.exportBundle(['/docs']));
  },

  async open(today, folder) {
    cutOffOrigin(folder);
    await using store = await today.diskStore(join(folder, 'importer'));
    await using cache = today.createOfflineCache({ ...TIMING, origin: originOf(today, folder), store });
    const { imported } = await cache.importBundle(createReadStream(join(folder, 'docs.tar')));
    deepStrictEqual(imported.toSorted(), Object.keys(FILES).sort());
    await expectContent(FILES, (path) => cache.readFile(path));
    await expectListing(FILES, cache);
  },
};
