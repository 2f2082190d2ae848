// The stores of a DemandDelivery mirror. Each is opened without the other, and with the origin out of reach.
import { join } from 'node:path';
import type { DirectoryService, Edge, Store } from 'covey-cache';
import type { Build } from '../entry-points.js';
import { bodyOf, bytes, expectContent, expectListing, FILES } from './content.js';
import { changeOrigin, cutOffOrigin, originOf } from './origin-folder.js';
import { type Scenario, TIMING, waitFor } from './scenario.js';

/** Changes made after the first walk of the origin, which the nodes store as updates to their trees. */
const LATER = { '/docs/removed.txt': undefined, '/docs/later.txt': bytes('later') };
const TREE = { ...FILES, ...LATER };

/** Starts nodes that share a network and an origin. */
function mirrorOf(
  build: Build,
  folder: string,
): { directory(store: Store): DirectoryService; edge(store?: Store): Edge } {
  const network = build.memoryNetwork();
  const options = { ...TIMING, mounts: { '/': originOf(build, folder) } };
  return {
    directory: (store) =>
      build.createDirectoryServer({ ...options, transport: network.transport('directory'), pollMs: 100, store }),
    edge: (store) =>
      build.createEdge({ ...options, transport: network.transport('edge'), directories: ['directory'], store }),
  };
}

async function write(release: Build, folder: string): Promise<void> {
  changeOrigin(folder, { ...FILES, '/docs/removed.txt': bytes('removed') });
  const mirror = mirrorOf(release, folder);
  await using directoryStore = await release.diskStore(join(folder, 'directory'));
  await using edgeStore = await release.diskStore(join(folder, 'edge'));
  await using _directory = mirror.directory(directoryStore);
  await using node = mirror.edge(edgeStore);
  const fetched = new Set<string>();
  node.on('fetched', ({ path }) => fetched.add(path));
  await node.list('/docs');
  changeOrigin(folder, LATER);
  await waitFor('the edge to list the changes', () =>
    expectListing(TREE, node).then(
      () => true,
      () => false,
    ),
  );
  await expectContent(TREE, (path) => node.read(path).then(bodyOf));
  await waitFor('the edge to store the files', () =>
    Object.entries(TREE).every(([path, data]) => !data || fetched.has(path)),
  );
}

export const edge: Scenario = {
  name: "an edge's store",
  write,
  async open(today, folder) {
    cutOffOrigin(folder);
    await using store = await today.diskStore(join(folder, 'edge'));
    await using node = mirrorOf(today, folder).edge(store);
    await expectListing(TREE, node);
    await expectContent(TREE, (path) => node.read(path).then(bodyOf));
  },
};

export const directoryServer: Scenario = {
  name: "a directory server's store",
  write,
  async open(today, folder) {
    cutOffOrigin(folder);
    const mirror = mirrorOf(today, folder);
    await using store = await today.diskStore(join(folder, 'directory'));
    await using _directory = mirror.directory(store);
    await using emptyEdge = mirror.edge();
    await expectListing(TREE, emptyEdge);
  },
};
