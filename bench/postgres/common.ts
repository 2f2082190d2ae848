import type * as Postgres from '../../src/entries/postgres.js';
import type { ChangeFeed } from '../../src/index.js';

const entry = process.env.COVEY_BENCH === 'sources' ? '../../src/entries/postgres.js' : '../../dist/postgres.js';
const { postgresChanges }: typeof Postgres = await import(entry);

export function feedOf(connection: string): ChangeFeed {
  return postgresChanges({ connection, tables: { items: (row) => ({ keys: [`${row.id}`] }) } });
}

/** In milliseconds, and the same in every process of a host. */
export const now = (): number => Number(process.hrtime.bigint()) / 1e6;
