// One process of the benchmark's fleet.

import type { Cache } from '../../src/index.js';
import { serveParent } from '../../test/support/programs.js';
import { createCache, hostFleet } from '../built.js';
import { inLanes } from '../setup.js';
import { feedOf, now } from './common.js';

let cache: Cache<string>;
let invalidated: Promise<number>;
let peakBytes = 0;

const handlers = {
  async open(connection: string, folder: string): Promise<void> {
    cache = createCache({ ...(await hostFleet('bench', { folder })), load: (key) => key, changes: feedOf(connection) });
  },
  fill: (keys: number): Promise<void> => inLanes(keys, 200, (id) => cache.get(`${id}`)),
  get: (key: string): Promise<unknown> => cache.get(key),
  isCached: (key: string): boolean => cache.getCached(key) !== undefined,
  isReading: (): boolean => cache.stats().changes?.reading === true,
  /** Caches the key, and prepares `invalidatedAt`. A watcher is told after every copy is gone, so this errs on the slow side. */
  async arm(key: string): Promise<void> {
    let notify = (): void => undefined;
    const stop = await cache.watch(key, () => notify());
    // On a busy machine a read may give up on the fleet, or meet the invalidation of the round before.
    for (let tries = 0; tries < 20 && !handlers.isCached(key); tries++) {
      if (tries > 0) await new Promise((wake) => setTimeout(wake, 100));
      await cache.get(key);
    }
    if (!handlers.isCached(key)) throw new Error(`${key} was not cached.`);
    invalidated = new Promise<number>((resolve) => {
      notify = () => handlers.isCached(key) || resolve(now());
    }).finally(stop);
  },
  invalidatedAt: (): Promise<number> => invalidated,
  async timeSync(): Promise<number> {
    const startedAt = now();
    await cache.sync();
    return now() - startedAt;
  },
  /** Begins to follow the resident size, and gives it. */
  trackMemory(): number {
    peakBytes = process.memoryUsage.rss();
    setInterval(() => {
      peakBytes = Math.max(peakBytes, process.memoryUsage.rss());
    }, 5).unref();
    return peakBytes;
  },
  peakBytes: (): number => Math.max(peakBytes, process.memoryUsage.rss()),
  close: (): Promise<void> => cache.close(),
};

export type Member = typeof handlers;
serveParent(handlers);
