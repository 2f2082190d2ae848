import type pg from 'pg';
import { checkFunction, invalid } from '../../../core/arguments.js';
import type { Invalidation } from '../../../core/change-feed.js';
import { checkConnection, type PostgresConnection, quoteName, quoteTable } from '../../shared/postgres-session.js';

/** Says which entries a row makes stale. It must give the same answer on every node. */
export type RowMapping = (row: Record<string, unknown>) => Invalidation | readonly Invalidation[] | undefined;

export interface PostgresChangesOptions {
  /** Must lead to the primary, and not through a pooler. */
  connection: PostgresConnection;
  /** By `table` or `schema.table`. Called with the old row and with the new, its columns parsed as pg parses a query's. */
  tables: Record<string, RowMapping>;
  /** It is made, and missing tables are added to it, if the role may. Default "covey". */
  publication?: string;
}

export interface FollowedTable {
  readonly quoted: string;
  readonly map: RowMapping;
}

/** `PostgresChangesOptions`, checked and with their defaults. */
export interface FeedSettings {
  readonly config: pg.ClientConfig;
  readonly tables: readonly FollowedTable[];
  readonly publication: string;
  readonly quotedPublication: string;
}

export function checkFeedOptions(options: PostgresChangesOptions): FeedSettings {
  const config = checkConnection('postgresChanges', options, ['tables', 'publication']);
  const { tables, publication = 'covey' } = options;
  const names = typeof tables === 'object' && tables !== null && !Array.isArray(tables) ? Object.keys(tables) : [];
  if (names.length === 0) throw invalid('tables', 'an object with a function for each of one or more tables', tables);
  return {
    config,
    tables: names.sort().map((name) => ({
      quoted: quoteTable('the table', name),
      map: checkFunction(`tables.${name}`, tables[name]),
    })),
    publication,
    quotedPublication: quoteName('publication', publication),
  };
}
