// Everything that must hold before the log can be followed, each with a message that says what to do if it does not.
import { CoveyError, reasonOf } from '../../../core/errors.js';
import { systemClock } from '../../../runtime/system-clock.js';
import {
  literal,
  NO_PRIVILEGE,
  postgresProblem,
  type Session,
  sqlStateOf,
  standbyError,
} from '../../shared/postgres-session.js';
import type { Catalog, Relation } from './catalog.js';
import type { FeedSettings } from './options.js';

/** The `application_name` of the replication connection, by which a server picks its synchronous standbys. */
export const APPLICATION_NAME = 'covey_changes';

const NO_FREE_SLOT = '53400';
const TOO_MANY_CONNECTIONS = '53300';
/** What the loser gets when two readers publish a table at once. */
const ALREADY_MADE = ['23505', '42710'];
/** A start that has waited this long for a transaction says so. */
const SLOW_START_MS = 2000;

const unusable = (message: string): CoveyError => new CoveyError('UNAVAILABLE', message);

/** Returns the server's version, as in `server_version_num`. */
export async function checkServer(control: Session): Promise<number> {
  const [server] = await control.query(`SELECT current_setting('server_version_num') AS version,
    current_setting('wal_level') AS wal_level, pg_is_in_recovery() AS standby`);
  const version = Number(server?.version);
  if (version < 140_000)
    throw unusable(`following changes needs PostgreSQL 14 or later, but this is ${Math.floor(version / 10_000)}.`);
  if (server?.standby !== 'f') throw standbyError();
  if (server.wal_level === 'logical') return version;
  throw unusable(
    `PostgreSQL's wal_level is ${server.wal_level}, but following changes needs logical. Run: ` +
      'ALTER SYSTEM SET wal_level = logical; and restart the server. On RDS set rds.logical_replication, and on Cloud ' +
      'SQL cloudsql.logical_decoding.',
  );
}

/** As a synchronous standby, the feed would confirm commits that no replica has, or wait for commits that wait for it. */
export function checkNotStandby({ synchronousStandbyNames: names }: Catalog): void {
  if (!names.includes('*') && !names.toLowerCase().includes(APPLICATION_NAME)) return;
  throw unusable(
    `synchronous_standby_names is '${names}', so PostgreSQL could take the change feed for a synchronous standby. ` +
      "List the real standbys by name: ALTER SYSTEM SET synchronous_standby_names = 'standby_1'; SELECT pg_reload_conf();",
  );
}

/** Throws unless every followed table can be published whole and without harm. Returns the relations that still need it. */
export function checkTables(catalog: Catalog, settings: FeedSettings, serverVersion: number): Relation[] {
  const { relations, publication } = catalog;
  for (const [index, { quoted }] of settings.tables.entries()) {
    if (relations.some(({ table }) => table === index)) continue;
    throw new CoveyError(
      'NOT_FOUND',
      `the table ${quoted} does not exist in this database. Case counts, and a table outside the search_path needs its schema.`,
    );
  }
  const isPublished = ({ publishedBy }: Relation): boolean => publication?.allTables || publishedBy.length > 0;
  for (const relation of relations) checkRelation(relation, isPublished(relation), serverVersion);
  if (publication && (!publication.complete || relations.some(({ filtered }) => filtered))) {
    throw unusable(
      `the publication ${settings.quotedPublication} leaves out some changes: it has a row filter, a column list, a ` +
        'shortened publish, or publish_via_partition_root. Give postgresChanges a publication of its own.',
    );
  }
  return relations.filter((relation) => relation.kind === 'r' && !isPublished(relation));
}

function checkRelation(
  { name, kind, logged, hasIdentity, identityIsGenerated }: Relation,
  isPublished: boolean,
  serverVersion: number,
): void {
  if (kind === 'p') return;
  if (kind !== 'r')
    throw unusable(`${name} is not an ordinary table, so the log has no rows of it. Follow the tables behind it.`);
  if (!logged)
    throw unusable(`the table ${name} is unlogged, so the log has no rows of it. Run: ALTER TABLE ${name} SET LOGGED;`);
  if (!hasIdentity) {
    const harm = isPublished
      ? ' and is published, so every UPDATE and DELETE on it fails'
      : ', so publishing it would make every UPDATE and DELETE on it fail';
    throw unusable(
      `the table ${name} has no replica identity${harm}. ` +
        `Give it a primary key that is not deferrable, or run: ALTER TABLE ${name} REPLICA IDENTITY FULL;`,
    );
  }
  if (identityIsGenerated && serverVersion >= 180_000) {
    throw unusable(
      `the replica identity of ${name} has a generated column, so publishing it would make every UPDATE and DELETE on ` +
        `it fail. Pick an index without one: ALTER TABLE ${name} REPLICA IDENTITY USING INDEX …;`,
    );
  }
}

/** Makes the publication, or adds to it. `missing` has passed `checkTables`. */
export async function publish(
  control: Session,
  catalog: Catalog,
  missing: readonly Relation[],
  settings: FeedSettings,
): Promise<void> {
  // Publishing a partitioned table also publishes the partitions that it gets later. That is safe only if they will
  // inherit a primary key. Otherwise each partition is published by itself, once it has been checked.
  const targets = missing.map((relation) => {
    const root = catalog.relations.find(({ table, isRoot }) => isRoot && table === relation.table);
    return `ONLY ${(root?.kind === 'p' && root.hasPrimaryKey ? root : relation).name}`;
  });
  const tables = [...new Set(targets)].join(', ');
  const sql = catalog.publication
    ? `ALTER PUBLICATION ${settings.quotedPublication} ADD TABLE ${tables};`
    : `CREATE PUBLICATION ${settings.quotedPublication}${tables && ` FOR TABLE ${tables}`};`;
  try {
    await control.query(sql);
  } catch (cause) {
    if (ALREADY_MADE.includes(sqlStateOf(cause) ?? '')) return;
    if (sqlStateOf(cause) !== NO_PRIVILEGE) throw cause;
    const message = `the tables could not be published (${reasonOf(cause)}). As their owner or a superuser, run: ${sql}`;
    throw new CoveyError('FORBIDDEN', message, { cause });
  }
}

/** Even looking a table up needs a privilege on its schema. Any other failure is returned as it is. */
export async function explainCatalogFailure(
  cause: unknown,
  control: Session,
  { tables }: FeedSettings,
): Promise<unknown> {
  if (sqlStateOf(cause) !== NO_PRIVILEGE) return cause;
  const [row] = await control.query(`SELECT string_agg(DISTINCT quote_ident(nspname), ', ') AS schemas
    FROM unnest(ARRAY[${tables.map(({ quoted }) => literal(quoted))}]) name, parse_ident(name) parts, pg_namespace
    WHERE cardinality(parts) = 2 AND nspname = parts[1] AND NOT has_schema_privilege(oid, 'USAGE')`);
  if (!row?.schemas) return cause;
  const role = control.client.escapeIdentifier(control.client.user ?? '');
  const message = `the role may not use a followed table's schema. Run: GRANT USAGE ON SCHEMA ${row.schemas} TO ${role};`;
  return new CoveyError('FORBIDDEN', message, { cause });
}

/** Unless it is disposed of soon, names the transaction that a new slot is waiting for. */
export function explainSlowStart(control: Session, warn: (error: unknown) => void): Disposable {
  let waiting = true;
  async function explain(): Promise<void> {
    const [oldest] = await control.query(`SELECT name FROM (
      SELECT 'of process ' || pid AS name, backend_xid AS xid FROM pg_stat_activity WHERE backend_xid IS NOT NULL
      UNION ALL SELECT 'prepared as ' || quote_literal(gid), transaction FROM pg_prepared_xacts) writers
      ORDER BY age(xid) DESC LIMIT 1`);
    if (!oldest || !waiting) return;
    warn(
      unusable(
        'the change feed cannot start until the transactions that are writing have ended, and reads are uncached ' +
          `meanwhile. The oldest is the one ${oldest.name}.`,
      ),
    );
  }
  // If the connection has failed, the start says so itself.
  const cancel = systemClock.setTimer(SLOW_START_MS, () => void explain().catch(() => undefined), { background: true });
  return {
    [Symbol.dispose]() {
      waiting = false;
      cancel();
    },
  };
}

/** Words a failure to connect for replication, or to make the slot. */
export function explainSlotFailure(cause: unknown, { client }: Session): CoveyError {
  const explain = (code: 'FORBIDDEN' | 'OVERLOADED', advice: string): CoveyError =>
    new CoveyError(code, `${advice} (PostgreSQL said: ${reasonOf(cause)})`, { cause });
  const role = client.escapeIdentifier(client.user ?? '');
  switch (sqlStateOf(cause)) {
    case NO_PRIVILEGE:
      return explain(
        'FORBIDDEN',
        `the role may not use replication. Run: ALTER ROLE ${role} REPLICATION; or on RDS: GRANT rds_replication TO ${role};`,
      );
    case NO_FREE_SLOT:
      return explain(
        'OVERLOADED',
        'no replication slot is free. Drop one that pg_replication_slots shows as unused, or raise max_replication_slots and restart the server.',
      );
    case TOO_MANY_CONNECTIONS:
      return explain('OVERLOADED', 'no WAL sender is free. Raise max_wal_senders and restart the server.');
    default:
      return postgresProblem('open a replication connection, which must be direct and not through a pooler', cause);
  }
}
