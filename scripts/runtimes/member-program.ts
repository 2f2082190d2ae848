// One member of the fleet, as every runtime runs it. Each line of its input is a call, and each line of output an answer.
import { deepStrictEqual } from 'node:assert';
import { readFile } from 'node:fs/promises';
import process from 'node:process';
import { createInterface } from 'node:readline';
import { type Cache, type CacheOptions, createCache } from 'covey-cache';
import { tcpTransport } from 'covey-cache/node';

const CALLERS_PER_KEY = 3;

/** Holds the kinds of value that runtimes might encode differently. The key 'large' takes several frames. */
const rowOf = (key: string, version: number) => ({
  version,
  text: `${key} é 鶉 🐦`,
  at: new Date(version),
  counts: new Map([[key, BigInt(version)]]),
  bytes: new Uint8Array(key === 'large' ? 300_000 : 8).fill(version),
});
type Row = ReturnType<typeof rowOf>;

function versionOf(key: string, row: Row | undefined): number | null {
  if (row === undefined) return null;
  deepStrictEqual(row, rowOf(key, row.version));
  return row.version;
}

const transport = await tcpTransport({ secret: 'known to this fleet on loopback only' });
const caches: Cache<Row>[] = [];
let cache: Cache<Row>;
let loads = 0;

/** The source is one file, which holds the present version of every row. */
async function load(key: string): Promise<Row> {
  loads++;
  return rowOf(key, Number(await readFile('source.txt', 'utf8')));
}

const handlers = {
  id: () => transport.id,
  /** Makes the cache that the calls below use from now on. */
  async join(options: CacheOptions<Row>) {
    cache = createCache<Row>({ transport, ttlMs: 3_600_000, ...options });
    caches.push(cache);
    // This returns only once every member has answered.
    await cache.clear();
  },
  async read(keys: string[]) {
    const readOne = async (key: string) => versionOf(key, await cache.getOrSet(key, load, { tags: ['rows'] }));
    return Promise.all(Array.from({ length: CALLERS_PER_KEY }, () => keys.map(readOne)).flat());
  },
  /** What this member would serve without asking another. */
  held: (keys: string[]) => keys.map((key) => versionOf(key, cache.getCached(key))),
  loads: () => loads,
  set: (key: string, version: number) => cache.set(key, rowOf(key, version), { tags: ['rows'] }),
  delete: (key: string) => cache.delete(key),
  deleteByTag: () => cache.deleteByTag('rows'),
};
export type Handlers = typeof handlers;

createInterface({ input: process.stdin })
  .on('line', async (line) => {
    const { id, name, args }: { id: number; name: keyof Handlers; args: unknown[] } = JSON.parse(line);
    try {
      console.log(JSON.stringify({ id, value: await Reflect.apply(handlers[name], undefined, args) }));
    } catch (error) {
      console.log(JSON.stringify({ id, error: String(error) }));
    }
  })
  .on('close', async () => {
    await Promise.all(caches.map((each) => each.close()));
    await transport.close();
  });
