// The process in which memory is measured.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { serveParent } from '../../test/support/programs.js';
import { inLanes, localFleet } from '../setup.js';
import { churn } from './churn.js';
import { full } from './full.js';
import { type Bytes, liveBytes } from './heap.js';

const TTL_MS = 3_600_000;
const WARM_UP_ENTRIES = 2000;

interface Filled {
  size(): number;
  close(): Promise<unknown>;
}

/**
 * The keys exist before the first reading and the values are small integers, so the growth is all bookkeeping. That
 * includes any further copy of a key, such as its owner's.
 */
async function perEntry(entries: number, fill: (keys: readonly string[]) => Promise<Filled>): Promise<Bytes> {
  // Joining makes a flat string. A longer concatenation would be a tree, which its first use would flatten.
  const keys = Array.from({ length: entries }, (_, id) => ['user', id].join(':'));
  // Compiled code is on the heap too.
  await fill(keys.slice(0, WARM_UP_ENTRIES)).then((small) => small.close());
  const before = await liveBytes();
  const filled = await fill(keys);
  const after = await liveBytes();
  if (filled.size() !== keys.length) throw new Error(`The cache holds ${filled.size()} entries, not ${keys.length}.`);
  return { heap: (after.heap - before.heap) / entries, buffers: (after.buffers - before.buffers) / entries };
}

const measures = {
  churn,
  full,
  async lruCache(entries: number): Promise<Bytes> {
    const { LRUCache } = await import('lru-cache');
    return perEntry(entries, async (keys) => {
      const cache = new LRUCache<string, number>({ max: keys.length, ttl: TTL_MS });
      for (const key of keys) cache.set(key, 1);
      return { size: () => cache.size, close: async () => cache.clear() };
    });
  },
  covey: (entries: number, nodes: number): Promise<Bytes> =>
    perEntry(entries, async (keys) => {
      const maxEntries = Math.ceil(keys.length / nodes);
      // A long collection would otherwise send some reads to the loader uncached, and leave the cache short of entries.
      const fleet = await localFleet(nodes, { maxEntries, ttlMs: TTL_MS, readWaitMs: Infinity, load: () => 1 });
      await inLanes(keys.length, 32, async (index) => {
        if (index % 256 === 0) await nextTurn();
        await fleet[index % nodes]?.get(keys[index] as string);
      });
      return {
        size: () => fleet.reduce((sum, node) => sum + node.stats().entries, 0),
        close: () => Promise.all(fleet.map((node) => node.close())),
      };
    }),
};

export type Measures = typeof measures;
serveParent(measures);
