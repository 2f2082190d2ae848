// One process of a fleet in front of the table `items`. It never invalidates, and its readers never rest.
import { setTimeout as delay } from 'node:timers/promises';
import { createCache } from 'covey-cache';
import { hostFleet } from 'covey-cache/node';
import { postgresChanges } from 'covey-cache/postgres';
import pg from 'pg';
import { serveParent } from '../../support/programs.js';

let cache;
/** For each key and value, when the last read that gave it began. The clock is the same in every process of a host. */
const lastSeen = new Map();

async function readForEver(keys) {
  for (; ; await delay(2)) {
    for (const key of keys) {
      const startedAt = Number(process.hrtime.bigint()) / 1e6;
      const value = await cache.get(key).catch(() => undefined);
      if (value) lastSeen.set(`${key} ${value}`, Math.max(startedAt, lastSeen.get(`${key} ${value}`) ?? 0));
    }
  }
}

serveParent({
  async open({ connection, folder, keys, settings }) {
    const pool = new pg.Pool({ connectionString: connection, max: 4 }).on('error', () => {});
    cache = createCache({
      ...(await hostFleet('items', { folder })),
      ...settings,
      load: async (id) =>
        (await pool.query('SELECT items::text FROM items WHERE id = $1', [id])).rows[0]?.items ?? 'none',
      changes: postgresChanges({ connection, tables: { items: (row) => ({ keys: [`${row.id}`] }) } }),
    });
    cache.on('error', () => {}).on('state', () => {});
    void readForEver(keys);
    void readForEver(keys.toReversed());
  },
  get: (key) => cache.get(key),
  getCached: (key) => cache.getCached(key),
  sync: () => cache.sync(),
  stats: () => cache.stats(),
  lastSeen: () => lastSeen,
  close: () => cache.close(),
});
