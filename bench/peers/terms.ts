/** The caches with a layer in each process and a way to keep the layers in step. */
export const DISTRIBUTED = ['bentocache', 'cacheable', 'node-redis'] as const;
export const PLAIN_REDIS = ['ioredis', 'ioredis, pipelined'] as const;
export const NAMES = ['Covey', ...DISTRIBUTED, ...PLAIN_REDIS, 'lru-cache'] as const;
/** Redis holds every key besides what each process does. This Covey has that much memory too, shared out among its nodes. */
export const EQUAL_MEMORY = 'Covey, equal memory';
/** The other Coveys use TCP and a fixed list. This one uses Unix sockets. */
export const HOST_FLEET = 'Covey, hostFleet';
export type Name = (typeof NAMES)[number] | typeof EQUAL_MEMORY | typeof HOST_FLEET;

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
  readonly lines?: readonly object[];
}

/** About 110 bytes as JSON, and 100 more for each of its `lines`. */
export function rowAt(version: number, lines = 0): Row {
  const row = {
    version,
    name: 'Example Customer',
    email: 'customer@example.com',
    roles: ['reader', 'buyer'],
    active: true,
  };
  const line = (_: unknown, n: number): object => ({
    product: `product-${version}-${n}`,
    description: 'One line of an order',
    quantity: n,
    unitPrice: n + 0.95,
    sent: false,
  });
  return lines === 0 ? row : { ...row, lines: Array.from({ length: lines }, line) };
}

const KEY_PREFIXES: readonly Name[] = [...NAMES, EQUAL_MEMORY, HOST_FLEET];

/** The caches share one Redis, so each has keys of its own, all of one length. */
export function keyOf(name: Name, id: number | string): string {
  return `${KEY_PREFIXES.indexOf(name)}:${id}`;
}
