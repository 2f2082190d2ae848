import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Cache, CacheStats } from '../../src/index.js';
import { inLanes, localFleet } from '../setup.js';
import { type Bytes, liveBytes } from './heap.js';

const READINGS = 10;
const MAX_ENTRIES = 2000;
/** Keys are drawn from a window that moves on by one key every few operations, and never comes back. */
const WINDOW_KEYS = 20_000;
const OPERATIONS_PER_NEW_KEY = 4;
const KEYS_PER_TAG = 20;

export interface Reading extends Bytes {
  readonly operations: number;
  readonly entries: number;
  readonly hits: number;
  readonly loads: number;
  readonly evictions: number;
}

export async function churn(operations: number): Promise<Reading[]> {
  const fleet = await localFleet<unknown>(3, { maxEntries: MAX_ENTRIES });
  const total = (count: (stats: CacheStats) => number): number =>
    fleet.reduce((sum, node) => sum + count(node.stats()), 0);
  const readings: Reading[] = [];
  let done = 0;
  while (readings.length < READINGS) {
    await inLanes(Math.ceil(operations / READINGS), 16, async () => {
      const step = done++;
      // Frames travel in microtasks, which would otherwise keep every timer waiting.
      if (step % 64 === 0) await nextTurn();
      await operate(fleet[step % fleet.length] as Cache<unknown>, step);
    });
    readings.push({
      ...(await liveBytes()),
      operations: done,
      entries: total(({ entries }) => entries),
      hits: total(({ localHits, peerHits }) => localHits + peerHits),
      loads: total(({ loads }) => loads),
      evictions: total(({ evictions }) => evictions),
    });
  }
  await Promise.all(fleet.map((node) => node.close()));
  return readings;
}

function operate(node: Cache<unknown>, step: number): unknown {
  const id = Math.floor(step / OPERATIONS_PER_NEW_KEY + WINDOW_KEYS * (1 - Math.random() ** 3));
  const key = `key:${id}`;
  const tag = `tag:${Math.floor(id / KEYS_PER_TAG)}`;
  // Some entries expire while they are wanted, and the rest stay until they are evicted.
  const entry = { ttlMs: id % 4 === 0 ? 20 : 600_000, tags: [tag] };
  const percentile = Math.random() * 100;
  if (percentile < 50) return node.getOrSet(key, () => ({ id, step }), entry);
  if (percentile < 65) return node.get(key);
  if (percentile < 75) return node.getCached(key);
  if (percentile < 90) return node.set(key, { id, step }, entry);
  if (percentile < 93) return node.update(key, () => ({ id, step }), entry);
  if (percentile < 95) return node.getMany([key, `key:${id + 1}`, `key:${id + 2}`]);
  if (percentile < 99.5) return node.delete(key);
  return node.deleteByTag(tag);
}
