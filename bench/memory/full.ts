import { localFleet } from '../setup.js';
import { type Bytes, liveBytes } from './heap.js';

const row = (id: number): object => ({
  id,
  name: `Customer ${id}`,
  email: `customer-${id}@example.com`,
  roles: ['reader', 'buyer'],
  createdAt: new Date(id),
  active: true,
});

export const VALUES = {
  'small: a number': (id: number): unknown => id,
  'usual: a row of six fields': row,
  'large: 100 such rows': (id: number): unknown => Array.from({ length: 100 }, (_, n) => row(100 * id + n)),
  'large: 20 KB of text': (id: number): unknown => `${id}`.padEnd(20_000, '.'),
};

export type ValueKind = keyof typeof VALUES;

/** What a cache holds on to, keys included, once as many entries have been evicted as fit. */
export async function full(kind: ValueKind, maxBytes: number): Promise<Bytes & { entries: number; charged: number }> {
  const before = await liveBytes();
  const [cache] = await localFleet<unknown>(1, { maxBytes, ttlMs: 3_600_000 });
  for (let id = 0, isFull = false; !isFull; id++) {
    await cache.set(`user:${id}`, VALUES[kind](id));
    if (id % 64 === 0) isFull = id >= 2 * cache.stats().entries;
  }
  const after = await liveBytes();
  const { entries, bytes: charged } = cache.stats();
  await cache.close();
  return { heap: after.heap - before.heap, buffers: after.buffers - before.buffers, entries, charged };
}
