// Each cache behind one interface, with the fastest settings under which its writes still reach Redis before they resolve.
import { createKeyv as redisLayer } from '@keyv/redis';
import { RedisMessageProvider } from '@qified/redis';
import { BentoCache, bentostore } from 'bentocache';
import { memoryDriver } from 'bentocache/drivers/memory';
import { redisBusDriver, redisDriver } from 'bentocache/drivers/redis';
import { Cacheable, createKeyv as memoryLayer } from 'cacheable';
import { Redis } from 'ioredis';
import { LRUCache } from 'lru-cache';
import { createClient } from 'redis';
import type { CacheOptions, CacheStats, Transport } from '../../src/index.js';
import { createCache, hostFleet } from '../built.js';
import { leasesGranted, until } from '../setup.js';
import { EQUAL_MEMORY, HOST_FLEET, type Name, type Row } from './terms.js';

const HOST = '127.0.0.1';
const TTL_MS = 3_600_000;

type Load = () => Promise<Row>;

export interface Instance {
  read(key: string, load: Load): Promise<Row | undefined>;
  set(key: string, row: Row): Promise<unknown>;
  delete(key: string): Promise<unknown>;
  close(): Promise<unknown>;
  stats?(): CacheStats;
}

export interface Wiring {
  readonly redisPort: number;
  readonly maxEntries: number;
  /** How many keys Redis will hold. */
  readonly keys?: number | undefined;
  readonly transport: Transport;
  readonly peers: readonly string[];
  /** For `hostFleet`: a temporary folder that all the processes share. */
  readonly folder?: string;
}

/** Clients of Redis report a lost connection as an event, and then reconnect. */
const ignore = (): void => undefined;

export const contenders: Record<Name, (wiring: Wiring) => Promise<Instance>> = {
  Covey: (wiring) => covey('own', wiring),
  [EQUAL_MEMORY]: (wiring) =>
    covey('equal', { ...wiring, maxEntries: wiring.maxEntries + Math.ceil((wiring.keys ?? 0) / wiring.peers.length) }),
  [HOST_FLEET]: async (wiring) => covey('host', wiring, await hostFleet('bench', { folder: wiring.folder })),

  async bentocache({ redisPort, maxEntries }) {
    const connection = { host: HOST, port: redisPort };
    // `serialize: false` would be faster, but in 1.6.1 an entry that came from Redis then throws at its next use.
    const store = bentostore()
      .useL1Layer(memoryDriver({ maxItems: maxEntries }))
      .useL2Layer(redisDriver({ connection: { ...connection, enableAutoPipelining: true } }))
      .useBus(redisBusDriver({ connection }));
    const bento = new BentoCache({ default: 'both', stores: { both: store }, ttl: TTL_MS });
    const cache = bento.use('both');
    return {
      read: (key, factory) => cache.getOrSet({ key, factory }),
      set: (key, value) => cache.set({ key, value }),
      delete: (key) => cache.delete({ key }),
      close: () => bento.disconnectAll(),
    };
  },

  async cacheable({ redisPort, maxEntries }) {
    const uri = `redis://${HOST}:${redisPort}`;
    const bus = new RedisMessageProvider({ uri });
    // The provider listens for no errors and has no option to, so a lost connection would end the process.
    const { pub, sub } = bus as unknown as Record<'pub' | 'sub', NodeJS.EventEmitter>;
    for (const client of [pub, sub]) client.on('error', ignore);
    const cache = new Cacheable({
      primary: memoryLayer({ lruSize: maxEntries, useClone: false }),
      secondary: redisLayer(uri),
      sync: { qified: bus },
      ttl: TTL_MS,
    });
    return {
      read: (key, load) => cache.getOrSet(key, load),
      set: (key, row) => cache.set(key, row),
      delete: (key) => cache.delete(key),
      close: () => cache.disconnect(),
    };
  },

  async 'node-redis'({ redisPort, maxEntries }) {
    const client = createClient({
      socket: { host: HOST, port: redisPort },
      RESP: 3,
      clientSideCache: { maxEntries, ttl: TTL_MS, evictPolicy: 'LRU', recordStats: false },
      // The default costs a timer for each command.
      commandOptions: { timeout: 0 },
    });
    await client.on('error', ignore).connect();
    const expiration = { type: 'PX', value: TTL_MS } as const;
    return cacheAside({
      get: (key) => client.get(key),
      add: (key, text) => client.set(key, text, { expiration, condition: 'NX' }),
      set: (key, text) => client.set(key, text, { expiration }),
      delete: (key) => client.unlink(key),
      close: () => client.close(),
    });
  },

  ioredis: ({ redisPort }) => plainRedis(redisPort, false),
  'ioredis, pipelined': ({ redisPort }) => plainRedis(redisPort, true),

  async 'lru-cache'({ maxEntries }) {
    const cache = new LRUCache<string, Row, Load>({
      max: maxEntries,
      ttl: TTL_MS,
      fetchMethod: (_key, _stale, { context }) => context(),
      // Otherwise a delete makes the reads that wait for a load reject.
      ignoreFetchAbort: true,
    });
    return {
      read: (key, context) => cache.fetch(key, { context }),
      set: async (key, row) => cache.set(key, row),
      delete: async (key) => cache.delete(key),
      close: async () => cache.clear(),
    };
  },
};

async function covey(
  name: string,
  wiring: Wiring,
  { transport, peers }: Pick<CacheOptions<Row>, 'transport' | 'peers'> = wiring,
): Promise<Instance> {
  const cache = createCache<Row>({ name, transport, peers, maxEntries: wiring.maxEntries, ttlMs: TTL_MS });
  await until('every process has joined', () => cache.stats().peers.length === wiring.peers.length - 1);
  await leasesGranted(cache);
  return {
    read: (key, load) => cache.getOrSet(key, load),
    set: (key, row) => cache.set(key, row),
    delete: (key) => cache.delete(key),
    close: () => cache.close(),
    stats: () => cache.stats(),
  };
}

async function plainRedis(port: number, enableAutoPipelining: boolean): Promise<Instance> {
  const client = new Redis({ host: HOST, port, enableAutoPipelining }).on('error', ignore);
  await client.ping();
  return cacheAside({
    get: (key) => client.get(key),
    add: (key, text) => client.set(key, text, 'PX', TTL_MS, 'NX'),
    set: (key, text) => client.set(key, text, 'PX', TTL_MS),
    delete: (key) => client.unlink(key),
    close: () => client.quit(),
  });
}

interface Commands extends Pick<Instance, 'delete' | 'close'> {
  get(key: string): Promise<string | null>;
  /** Stores only if the key is absent, so that a slow load does not replace a newer value. */
  add(key: string, text: string): Promise<unknown>;
  set(key: string, text: string): Promise<unknown>;
}

/** What an application writes around a bare client. */
function cacheAside(redis: Commands): Instance {
  return {
    async read(key, load) {
      const text = await redis.get(key);
      if (text !== null) return JSON.parse(text);
      const row = await load();
      await redis.add(key, JSON.stringify(row));
      return row;
    },
    set: (key, row) => redis.set(key, JSON.stringify(row)),
    delete: redis.delete,
    close: redis.close,
  };
}
