import { literal, type Session } from '../../shared/postgres-session.js';

/** A followed table, or one of its partitions or heirs. */
export interface Relation {
  /** The index of the followed table that it belongs to. */
  readonly table: number;
  readonly isRoot: boolean;
  readonly oid: number;
  /** With its schema, and quoted where that is needed. */
  readonly name: string;
  /** `pg_class.relkind`: r for an ordinary table, p for a partitioned one. */
  readonly kind: string;
  readonly logged: boolean;
  /** Changes with any DDL on it. */
  readonly version: string;
  /** Only for a root. */
  readonly columns: readonly string[] | null;
  readonly hasPrimaryKey: boolean;
  readonly hasIdentity: boolean;
  readonly identityIsGenerated: boolean;
  /** The catalog's rows that put it in the publication. Taking it out and back in gives new ones. */
  readonly publishedBy: readonly string[];
  /** Whether only some of its rows or columns are published. */
  readonly filtered: boolean;
}

/** What the database says of the followed tables at one moment. */
export interface Catalog {
  readonly synchronousStandbyNames: string;
  readonly publication: { readonly version: string; readonly complete: boolean; readonly allTables: boolean } | null;
  readonly relations: readonly Relation[];
}

/**
 * Returns a function that reads the catalog. It takes no lock on the tables, so a migration does not hold it up.
 *
 * The stream carries no DDL. Versions are therefore made of the `xmin` of catalog rows, which also reveals a change that
 * was undone before the next look.
 */
export function catalogReader(
  session: Session,
  quotedTables: readonly string[],
  publication: string,
  serverVersion: number,
): () => Promise<Catalog> {
  const bySchema = `UNION SELECT s.oid::text FROM pg_publication_namespace s JOIN pub ON s.pnpubid = pub.oid
    JOIN pg_class a ON a.relnamespace = s.pnnspid WHERE a.oid = ANY (line.oids)`;
  const text = `
    WITH RECURSIVE pub AS (SELECT xmin AS row_version, * FROM pg_publication WHERE pubname = ${literal(publication)}),
    tree (n, oid, is_root) AS (
      SELECT n - 1, to_regclass(name)::oid, true FROM unnest(ARRAY[${quotedTables.map(literal)}]) WITH ORDINALITY f (name, n)
      UNION ALL SELECT n, inhrelid, false FROM tree JOIN pg_inherits ON inhparent = tree.oid)
    SELECT json_build_object(
      'synchronousStandbyNames', current_setting('synchronous_standby_names'),
      'publication', (SELECT json_build_object('version', concat(oid, ' ', row_version), 'allTables', puballtables,
        'complete', pubinsert AND pubupdate AND pubdelete AND pubtruncate AND NOT pubviaroot) FROM pub),
      'relations', coalesce(json_agg(json_build_object(
        'table', n, 'isRoot', is_root, 'oid', c.oid::int8, 'kind', relkind, 'logged', relpersistence = 'p',
        'name', format('%I.%I', (SELECT nspname FROM pg_namespace WHERE oid = relnamespace), relname),
        'version', concat_ws(' ', c.xmin, relfilenode,
          (SELECT string_agg(xmin::text, ',' ORDER BY inhseqno) FROM pg_inherits WHERE inhrelid = c.oid),
          (SELECT string_agg(concat(a.xmin, ':', (SELECT sum(e.xmin::text::int8) FROM pg_type t
            JOIN pg_enum e ON enumtypid IN (t.oid, typelem, typbasetype) WHERE t.oid = atttypid)),
            ',' ORDER BY attnum) FROM pg_attribute a WHERE is_root AND attrelid = c.oid AND attnum > 0)),
        'columns', (SELECT json_agg(attname ORDER BY attnum) FROM pg_attribute
          WHERE is_root AND attrelid = c.oid AND attnum > 0 AND NOT attisdropped),
        'hasPrimaryKey', EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid AND indisprimary AND indimmediate AND indisvalid),
        'hasIdentity', relreplident = 'f' OR identity.columns IS NOT NULL,
        'identityIsGenerated', EXISTS (SELECT FROM pg_attribute WHERE attrelid = c.oid AND attgenerated <> ''
          AND NOT attisdropped AND (relreplident = 'f' OR attnum = ANY (identity.columns))),
        'publishedBy', ARRAY(
          SELECT concat(r.oid) FROM pg_publication_rel r JOIN pub ON prpubid = pub.oid WHERE prrelid = ANY (line.oids)
          ${serverVersion >= 150_000 ? bySchema : ''} ORDER BY 1),
        'filtered', EXISTS (SELECT FROM pg_publication_rel r JOIN pub ON prpubid = pub.oid WHERE prrelid = ANY (line.oids)
          AND coalesce(to_jsonb(r) ->> 'prqual', to_jsonb(r) ->> 'prattrs') IS NOT NULL)
      ) ORDER BY n, NOT is_root, c.oid), '[]')) AS catalog
    FROM tree JOIN pg_class c ON c.oid = tree.oid,
      LATERAL (SELECT c.oid || ARRAY(SELECT relid::oid FROM pg_partition_ancestors(c.oid)) AS oids) line,
      LATERAL (SELECT (SELECT indkey::int2[] FROM pg_index WHERE indrelid = c.oid AND indimmediate AND indisvalid
        AND CASE relreplident WHEN 'd' THEN indisprimary WHEN 'i' THEN indisreplident END) AS columns) identity`;
  return async () => JSON.parse((await session.query(text, 'covey_catalog'))[0]?.catalog as string);
}

/** The type under each domain. A query describes a column by that type, but the stream by the domain. */
export async function readBaseTypes(session: Session): Promise<ReadonlyMap<number, number>> {
  const rows = await session.query(`SELECT oid, typbasetype FROM pg_type WHERE typtype = 'd'`);
  return new Map(rows.map(({ oid, typbasetype }) => [Number(oid), Number(typbasetype)]));
}
