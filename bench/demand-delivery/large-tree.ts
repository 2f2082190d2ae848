import { setImmediate as turn } from 'node:timers/promises';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { collectBytes } from '../../src/core/bytes.js';
import { hashText, seededRandom } from '../../src/core/hash.js';
import type { FileInfo, Origin, Store } from '../../src/core/storage.js';
import { createDirectoryServer, createEdge } from '../../src/demand-delivery/index.js';
import { Simulation } from '../../src/testing/simulation.js';

const FOLDER_FILES = 100;
const POLL_MS = 60_000;

export interface LargeTree {
  readonly entries: number;
  /** Bytes an entry: heap and buffers after collection, and what the edge wrote to its store. */
  readonly perEntry: { readonly server: number; readonly edge: number; readonly stored: number };
  /** What the directory server sent the edge after one file changed. */
  readonly updateBytes: number;
  /** The mean time to list a folder of 100 files, each picked at random. */
  listMs(listings: number): Promise<number>;
}

/** A real directory server and edge over a made-up package pool of about this many files. */
export async function largeTree(files: number): Promise<LargeTree> {
  const folders = Math.ceil(files / FOLDER_FILES);
  let sentBytes = 0;
  let storedBytes = 0;
  let revision = 0;
  const simulation = new Simulation({
    invariants: false,
    onFrame: (from, _to, frame) => {
      if (from === 'directory') sentBytes += frame.length;
    },
  });
  const origin: Origin = {
    id: 'pool',
    list: async (path) =>
      path === '/'
        ? Array.from({ length: folders }, (_, index) => infoOf(folderOf(index), 'directory', 0))
        : Array.from({ length: FOLDER_FILES }, (_, index) => {
            const name = `lib${scrambled(`${path}${index}`)}-dev_1.${index}.3-2_amd64.deb`;
            return infoOf(`${path}/${name}`, 'file', index === 0 && path === folderOf(0) ? revision : 0);
          }),
    stat: async () => undefined,
    read: async () => undefined,
  };
  // It counts and keeps nothing, as a disk takes no memory.
  const store: Store = {
    async write(_key, content) {
      storedBytes += content instanceof Uint8Array ? content.length : (await collectBytes(content)).length;
    },
    read: async () => undefined,
    delete: async () => {},
    async *list() {},
  };
  const common = { mounts: { '/': origin }, leaseMs: POLL_MS };

  const empty = await usedBytes();
  createDirectoryServer({ ...simulation.start('directory').options, ...common, pollMs: POLL_MS });
  await simulation.run(1);
  const withServer = await usedBytes();
  const edge = createEdge({ ...simulation.start('edge').options, ...common, directories: ['directory'], store });
  await simulation.until(edge.list('/'));
  await simulation.run(POLL_MS / 2);
  const withEdge = await usedBytes();
  const { entries } = edge.status();
  const perEntry = {
    server: (withServer - empty) / entries,
    edge: (withEdge - withServer) / entries,
    stored: storedBytes / entries,
  };

  revision++;
  sentBytes = 0;
  await simulation.run(POLL_MS / 2 + 1000);
  if (edge.status().sequence !== 1) throw new Error('The change did not reach the edge.');

  const random = seededRandom(1);
  const listMs = async (listings: number): Promise<number> => {
    const began = performance.now();
    for (let i = 0; i < listings; i++) {
      const infos = await edge.list(folderOf(Math.floor(random() * folders)));
      if (infos.length !== FOLDER_FILES) throw new Error(`A folder had ${infos.length} entries.`);
    }
    return (performance.now() - began) / listings;
  };
  return { entries, perEntry, updateBytes: sentBytes, listMs };
}

function folderOf(index: number): string {
  return `/source-${scrambled(`${index}`)}-${index}`;
}

/** Its version is about as long as those of `folderOrigin`, the longest of the origins that ship. */
function infoOf(path: string, kind: FileInfo['kind'], revision: number): FileInfo {
  const hash = hashText(path) >>> 0;
  const version = `${hash.toString(36).padEnd(36, '.')}.${revision}`;
  return { path, kind, size: hash % 10_000_000, modifiedAt: 1.7e12 + hash, version };
}

function scrambled(text: string): string {
  return (hashText(text) >>> 0).toString(36);
}

async function usedBytes(): Promise<number> {
  setFlagsFromString('--expose-gc');
  // Buffers are freed a turn after the collection that finds them dead.
  for (let round = 0; round < 2; round++) {
    runInNewContext('gc')();
    await turn();
  }
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}
