/** The caches with a layer in each process and a way to keep the layers in step. */
export const DISTRIBUTED = ['bentocache', 'cacheable', 'node-redis'] as const;
export const PLAIN_REDIS = ['ioredis', 'ioredis, pipelined'] as const;
export const NAMES = ['Covey', ...DISTRIBUTED, ...PLAIN_REDIS, 'lru-cache'] as const;
export type Name = (typeof NAMES)[number];

export const DEFAULT_SIZES = {
  rounds: 3,
  /** How long each cache runs a mix of reads and writes in each round. */
  'round-ms': 2000,
  keys: 100_000,
  /** The memory of each process. */
  entries: 10_000,
  /** The reads or writes that are counted or timed one by one. */
  samples: 10_000,
};
export type Sizes = typeof DEFAULT_SIZES;

export interface Row {
  readonly version: number;
  readonly name: string;
  readonly email: string;
  readonly roles: readonly string[];
  readonly active: boolean;
}

export function rowAt(version: number): Row {
  return { version, name: 'Example Customer', email: 'customer@example.com', roles: ['reader', 'buyer'], active: true };
}

/** The caches share one Redis, so each has keys of its own, all of one length. */
export function keyOf(name: Name, id: number | string): string {
  return `${NAMES.indexOf(name)}:${id}`;
}
