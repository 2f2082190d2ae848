// The stores of a FinalWriter site. Each is opened without the other, which could otherwise make up for a loss.
import { deepStrictEqual } from 'node:assert';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { FileClient, Store } from 'covey-cache';
import type { Build } from '../entry-points.js';
import { bytes, expectContent, expectListing, FILES } from './content.js';
import { type Scenario, TIMING } from './scenario.js';

const REMOVED = '/docs/removed.txt';

/** Runs a site of one server and one client for as long as `work` takes. */
async function withSite(
  build: Build,
  stores: { server?: Store; client?: Store },
  work: (client: FileClient) => Promise<void>,
): Promise<void> {
  const network = build.memoryNetwork();
  await using _server = build.createSiteServer({
    ...TIMING,
    transport: network.transport('server'),
    links: [],
    store: stores.server,
  });
  await using client = build.createFileClient({
    ...TIMING,
    transport: network.transport('client'),
    server: 'server',
    store: stores.client,
  });
  await work(client);
}

async function write(release: Build, folder: string): Promise<void> {
  await using server = await release.diskStore(join(folder, 'server'));
  await using client = await release.diskStore(join(folder, 'client'));
  await withSite(release, { server, client }, async (files) => {
    for (const path of [REMOVED, '/docs/plan.txt']) await files.writeFile(path, bytes('earlier'));
    for (const [path, data] of Object.entries(FILES)) await files.writeFile(path, data);
    await files.remove(REMOVED);
    writeFileSync(join(folder, 'listing.json'), JSON.stringify(await files.list('/docs')));
  });
}

/** Rejects unless the site lists the files, with the versions and times that the release gave them. */
async function expectCatalog(files: FileClient, folder: string): Promise<void> {
  await expectListing(FILES, files);
  const released: object[] = JSON.parse(readFileSync(join(folder, 'listing.json'), 'utf8'));
  const listed = await files.list('/docs');
  // A later build may add fields to an entry, so only those of the release are compared.
  deepStrictEqual(
    listed,
    listed.map((entry, i) => ({ ...entry, ...released[i] })),
  );
}

export const fileClient: Scenario = {
  name: "a file client's store",
  write,
  async open(today, folder) {
    await using client = await today.diskStore(join(folder, 'client'));
    await withSite(today, { client }, async (files) => {
      await expectContent({ ...FILES, [REMOVED]: undefined }, (path) => files.readFile(path));
      await expectCatalog(files, folder);
    });
  },
};

export const siteServer: Scenario = {
  name: "a site server's store",
  write,
  async open(today, folder) {
    await using server = await today.diskStore(join(folder, 'server'));
    await withSite(today, { server }, (files) => expectCatalog(files, folder));
  },
};
