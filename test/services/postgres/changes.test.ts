import { execFile } from 'node:child_process';
import { setTimeout as delay } from 'node:timers/promises';
import { inspect, promisify } from 'node:util';
import { createCache } from 'covey-cache';
import { postgresChanges } from 'covey-cache/postgres';
import pg from 'pg';
import { afterAll, beforeAll, beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { lasting } from '../../support/loopback.js';
import { startPostgres } from '../../support/postgres.js';

const eventually = (check) => vi.waitFor(check, { timeout: 30_000, interval: 20 });
const byId = (row) => ({ keys: [`${row.id}`] });

let postgres;
const sql = (text) => postgres.sql(text);

beforeAll(async () => {
  postgres = await startPostgres({ wal_level: 'logical', fsync: 'off', max_replication_slots: '2' });
});
afterAll(() => postgres[Symbol.asyncDispose]());

/** Registered first, so that it runs after the caches of a test have closed. */
function cleanUpAfterwards() {
  onTestFinished(async () => {
    await eventually(async () => expect(await sql('SELECT FROM pg_replication_slots')).toEqual([]));
    await sql(
      'DROP SCHEMA public CASCADE; CREATE SCHEMA public; GRANT USAGE ON SCHEMA public TO PUBLIC; DROP PUBLICATION IF EXISTS covey',
    );
  });
}

/** A cache of one node whose loader counts, so that a value which grows shows that the key was invalidated. */
function follow(tables, { connection = postgres.url(), publication, ...options } = {}) {
  let loads = 0;
  const changes = postgresChanges({ connection, tables, publication });
  const cache = lasting(createCache({ leaseMs: 1000, timeoutMs: 20_000, load: () => ++loads, changes, ...options }));
  const errors = [];
  cache.on('error', (error) => errors.push(error.message)).on('state', () => {});
  return {
    cache,
    errors,
    /** Which of `keys` the statement invalidates. */
    async invalidatedBy(statement, keys) {
      await cache.sync();
      await cache.getMany(keys);
      await sql(statement);
      await cache.sync();
      return keys.filter((key) => cache.getCached(key) === undefined);
    },
    async refuses(message) {
      await eventually(() => expect(errors.join('\n')).toMatch(message));
      expect(await cache.get('k')).toBeLessThan(await cache.get('k'));
      expect(cache.stats()).toMatchObject({ state: 'uncached', changes: { problem: expect.stringMatching(message) } });
    },
    async recovers() {
      await cache.sync();
      expect(await cache.get('k')).toBe(await cache.get('k'));
    },
  };
}

async function session() {
  const client = new pg.Client(postgres.url());
  await client.connect();
  onTestFinished(() => client.end());
  return client;
}

describe('mappings', () => {
  beforeEach(cleanUpAfterwards);

  test('only the keys of changed rows go, and rows that were rolled back change nothing', async () => {
    await sql(
      'CREATE TABLE t (id int PRIMARY KEY, n int); CREATE TABLE other (id int PRIMARY KEY); INSERT INTO t VALUES (1), (2), (3)',
    );
    const { invalidatedBy, errors } = follow({ t: byId });
    const keys = ['1', '2', '3', '4', '5'];
    expect(await invalidatedBy('UPDATE t SET n = 1 WHERE id = 1; DELETE FROM t WHERE id = 2', keys)).toEqual([
      '1',
      '2',
    ]);
    expect(await invalidatedBy('UPDATE t SET id = 5 WHERE id = 3; INSERT INTO t VALUES (4)', keys)).toEqual([
      '3',
      '4',
      '5',
    ]);
    expect(
      await invalidatedBy('BEGIN; DELETE FROM t; ROLLBACK; INSERT INTO other VALUES (1); ANALYZE t', keys),
    ).toEqual([]);
    expect(await invalidatedBy('SET synchronous_commit = off; DELETE FROM t WHERE id = 1', keys)).toEqual(['1']);
    expect(await invalidatedBy('INSERT INTO t SELECT generate_series(100, 30000)', keys)).toEqual(keys);
    expect(errors).toEqual([]);
  });

  test("a row's columns are those that a query gives, under the connection's own parsers", async () => {
    await sql(`CREATE DOMAIN small AS int; CREATE DOMAIN smaller AS small;
      CREATE TABLE t (id smaller PRIMARY KEY, big int8, at timestamptz, doc jsonb, list text[], yes bool, bytes bytea, nothing text, "é ü" text)`);
    const types = { getTypeParser: (oid) => (oid === 20 ? BigInt : pg.types.getTypeParser(oid)) };
    const rows = [];
    const { cache } = follow(
      { t: (row) => void rows.push({ ...row }) },
      { connection: { connectionString: postgres.url(), types } },
    );
    await cache.sync();
    const queried = await (await session()).query({
      text: `INSERT INTO t VALUES (1, 2, now(), '{"a": [1]}', '{x,"y z"}', true, '\\x00ff', NULL, '日本') RETURNING *`,
      types,
    });
    await cache.sync();
    expect(rows).toEqual(queried.rows);
    expect(rows[0]).toMatchObject({ id: 1, big: 2n, doc: { a: [1] } });
  });

  test('a column that the stream lacks clears the cache and names the cure, after which only its keys go', async () => {
    await sql(`CREATE TABLE t (id int PRIMARY KEY, email text); INSERT INTO t VALUES (1, 'a'), (2, 'x')`);
    const { invalidatedBy, errors } = follow({ t: (row) => ({ keys: [row.email] }) });
    const keys = ['a', 'b', 'c', 'x'];
    expect(await invalidatedBy(`UPDATE t SET email = 'b' WHERE id = 1`, keys)).toEqual(keys);
    expect(await invalidatedBy('DELETE FROM t WHERE id = 2', keys)).toEqual(keys);
    expect(errors).toEqual([
      expect.stringMatching(/read the column "email".*ALTER TABLE public\.t REPLICA IDENTITY FULL;/),
    ]);
    await sql('ALTER TABLE t REPLICA IDENTITY FULL');
    expect(await invalidatedBy(`UPDATE t SET email = 'c'`, keys)).toEqual(['b', 'c']);
  });

  test('under another replica identity than the primary key, the cure names the columns that can be read', async () => {
    await sql(`CREATE TABLE t (id int PRIMARY KEY, email text NOT NULL UNIQUE); INSERT INTO t VALUES (1, 'a');
      ALTER TABLE t REPLICA IDENTITY USING INDEX t_email_key`);
    const { invalidatedBy, errors } = follow({ t: byId });
    expect(await invalidatedBy('DELETE FROM t', ['2'])).toEqual(['2']);
    expect(errors).toEqual([expect.stringMatching(/"id".*Read only the replica identity \(email\)/)]);
  });

  test('a row that is logged shows the columns that the stream carried', async () => {
    await sql(`CREATE TABLE t (id int PRIMARY KEY, name text); INSERT INTO t VALUES (1, 'a')`);
    const shown = [];
    const { invalidatedBy } = follow({ t: (row) => void shown.push(inspect(row)) });
    expect(await invalidatedBy(`UPDATE t SET name = 'b'`, ['1'])).toEqual([]);
    expect(shown).toEqual(['{ id: 1 }', "{ id: 1, name: 'b' }"]);
  });

  test('a large value that an UPDATE left alone is taken from the old row', async () => {
    await sql(`CREATE TABLE t (id int PRIMARY KEY, body text); ALTER TABLE t ALTER body SET STORAGE EXTERNAL, REPLICA IDENTITY FULL;
      INSERT INTO t VALUES (1, repeat('x', 9000))`);
    const { invalidatedBy, errors } = follow({ t: (row) => ({ keys: [`${row.id} ${row.body.length}`] }) });
    expect(await invalidatedBy('UPDATE t SET id = 2', ['1 9000', '2 9000', 'other'])).toEqual(['1 9000', '2 9000']);
    expect(errors).toEqual([]);
  });

  const swallowing = (row) => {
    try {
      return { keys: [row.twice] };
    } catch {}
  };
  test.each([
    ['throws', () => JSON.parse('{'), /threw, so the whole cache was cleared/],
    ['reads a generated column', (row) => ({ keys: [`${row.twice}`] }), /"twice".*It is generated/],
    ['spreads a row with one', (row) => byId({ ...row }), /"twice".*It is generated/],
    ['hides the error', swallowing, /"twice"/],
    ['misspells a column', (row) => ({ keys: [`${row.ID}`] }), /"ID".*The table has only id, twice/],
    ['is async', async (row) => byId(row), /returned a promise/],
    ['gives a number as a key', (row) => ({ keys: [row.id] }), /key must be a string/],
    ['misspells keys', (row) => ({ key: `${row.id}` }), /no option "key"/],
    ['gives null for its keys', () => ({ keys: null }), /keys must be an array/],
    ['gives null', () => null, /must be an object/],
  ])('a mapping that %s is reported, and the cache is cleared', async (_, map, message) => {
    await sql('CREATE TABLE t (id int PRIMARY KEY, twice int GENERATED ALWAYS AS (2 * id) STORED)');
    const { invalidatedBy, errors } = follow({ t: map });
    expect(await invalidatedBy('INSERT INTO t VALUES (1)', ['other'])).toEqual(['other']);
    expect(errors).toEqual([expect.stringMatching(message)]);
  });

  test('names with quotes, dots, capitals and SQL in them stay names', async () => {
    const [schema, table, publication] = ['My "App', `a.b'; DROP TABLE t; --\\`, `Pub', "x\\`];
    const quoted = `${pg.escapeIdentifier(schema)}.${pg.escapeIdentifier(table)}`;
    await sql(`CREATE SCHEMA ${pg.escapeIdentifier(schema)}; CREATE TABLE ${quoted} (id int PRIMARY KEY)`);
    const { invalidatedBy, errors } = follow({ [`${schema}.${table}`]: byId }, { publication });
    expect(await invalidatedBy(`INSERT INTO ${quoted} VALUES (1)`, ['1', '2'])).toEqual(['1']);
    expect(errors).toEqual([]);
  });

  test('a table that inherits from a followed one is followed, also if it comes later', async () => {
    await sql('CREATE TABLE t (id int PRIMARY KEY)');
    const { invalidatedBy } = follow({ t: byId });
    expect(
      await invalidatedBy('CREATE TABLE heir (PRIMARY KEY (id)) INHERITS (t); INSERT INTO heir VALUES (1)', ['1']),
    ).toEqual(['1']);
    expect(await invalidatedBy('DELETE FROM heir', ['1', '2'])).toEqual(['1']);
  });

  test.each(['mood', 'mood[]', 'temper'])('a renamed value of an enum clears the cache: %s', async (type) => {
    await sql(
      `CREATE TYPE mood AS ENUM ('sad'); CREATE DOMAIN temper AS mood; CREATE TABLE t (id int PRIMARY KEY, mood ${type})`,
    );
    expect(await follow({ t: byId }).invalidatedBy(`ALTER TYPE mood RENAME VALUE 'sad' TO 'glad'`, ['1'])).toEqual([
      '1',
    ]);
  });
});

describe('set-up', () => {
  beforeEach(cleanUpAfterwards);

  test('a missing table is named, and followed once it exists', async () => {
    const feed = follow({ t: byId });
    await feed.refuses(/the table "t" does not exist/);
    await sql('CREATE TABLE t (id int PRIMARY KEY)');
    await feed.recovers();
    expect(feed.errors).toHaveLength(1);
  });

  test.each([
    ['no key', 'CREATE TABLE t (id int)', /public\.t has no replica identity.*REPLICA IDENTITY FULL/],
    ['a deferrable key', 'CREATE TABLE t (id int PRIMARY KEY DEFERRABLE)', /no replica identity/],
    [
      'REPLICA IDENTITY NOTHING',
      'CREATE TABLE t (id int PRIMARY KEY); ALTER TABLE t REPLICA IDENTITY NOTHING',
      /no replica identity/,
    ],
    [
      'a partition with no key',
      'CREATE TABLE t (id int) PARTITION BY LIST (id); CREATE TABLE p PARTITION OF t DEFAULT',
      /public\.p has no replica identity/,
    ],
    ['no log', 'CREATE UNLOGGED TABLE t (id int PRIMARY KEY)', /is unlogged/],
    ['no rows of its own', 'CREATE TABLE u (id int); CREATE VIEW t AS TABLE u', /not an ordinary table/],
  ])('a table with %s is not published, and can still be updated', async (_, create, message) => {
    await sql(`${create}; INSERT INTO t VALUES (1)`);
    await follow({ t: byId }).refuses(message);
    expect(await sql('UPDATE t SET id = 2 RETURNING id')).toEqual([{ id: 2 }]);
  });

  test('a later partition that lacks a replica identity is not published with its parent', async () => {
    await sql(
      'CREATE TABLE t (id int) PARTITION BY LIST (id); CREATE TABLE one PARTITION OF t FOR VALUES IN (1); ALTER TABLE one REPLICA IDENTITY FULL',
    );
    const feed = follow({ t: byId });
    expect(await feed.invalidatedBy('INSERT INTO t VALUES (1)', ['1', '2'])).toEqual(['1']);
    await sql('CREATE TABLE two PARTITION OF t FOR VALUES IN (2); INSERT INTO t VALUES (2)');
    await eventually(() => expect(feed.errors.join()).toMatch(/public\.two has no replica identity/));
    expect(await sql('DELETE FROM two RETURNING id')).toEqual([{ id: 2 }]);
  });

  test.each([`FOR TABLE t WITH (publish = 'insert')`, 'FOR TABLE t WHERE (id > 5)'])(
    'a publication %s is refused',
    async (rest) => {
      await sql(`CREATE TABLE t (id int PRIMARY KEY); CREATE PUBLICATION covey ${rest}`);
      await follow({ t: byId }).refuses(/leaves out some changes/);
    },
  );

  test.each(['FOR ALL TABLES', 'FOR TABLES IN SCHEMA public'])('a publication %s is used as it is', async (rest) => {
    await sql(
      `CREATE TABLE t (id int PRIMARY KEY); CREATE TABLE u (id int PRIMARY KEY); CREATE PUBLICATION covey ${rest}`,
    );
    const changes = 'INSERT INTO t VALUES (1); INSERT INTO u VALUES (2); TRUNCATE u';
    expect(await follow({ t: byId }).invalidatedBy(changes, ['1', '2'])).toEqual(['1']);
  });

  test('each missing privilege gives the SQL that cures it', async () => {
    await sql('CREATE TABLE t (id int PRIMARY KEY); CREATE ROLE app LOGIN');
    const feed = follow({ t: byId }, { connection: postgres.url('postgres', 'app') });
    for (const cure of [/CREATE PUBLICATION "covey" FOR TABLE ONLY public\.t;/, /ALTER ROLE "app" REPLICATION;/]) {
      await feed.refuses(cure);
      await sql(cure.exec(feed.errors.at(-1))[0]);
    }
    await feed.recovers();
    expect(await feed.invalidatedBy('INSERT INTO t VALUES (1)', ['1', '2'])).toEqual(['1']);
  });

  test('a schema that the role may not use gives the SQL that cures it', async () => {
    await sql(
      'CREATE SCHEMA closed; CREATE TABLE closed.t (id int PRIMARY KEY); CREATE ROLE outsider LOGIN REPLICATION',
    );
    await sql('CREATE PUBLICATION covey FOR TABLE closed.t');
    const feed = follow({ 'closed.t': byId }, { connection: postgres.url('postgres', 'outsider') });
    const cure = /GRANT USAGE ON SCHEMA closed TO "outsider";/;
    await feed.refuses(cure);
    await sql(cure.exec(feed.errors.at(-1))[0]);
    await feed.recovers();
  });

  test('a published table that loses its key is reported as failing now', async () => {
    await sql('CREATE TABLE t (id int PRIMARY KEY)');
    const feed = follow({ t: byId });
    await feed.recovers();
    await sql('ALTER TABLE t DROP CONSTRAINT t_pkey');
    await eventually(() => expect(feed.errors.join()).toMatch(/is published, so every UPDATE and DELETE on it fails/));
  });

  test('a query_timeout in the connection string does not end the stream, which is one long query', async () => {
    await sql('CREATE TABLE t (id int PRIMARY KEY)');
    const feed = follow({ t: byId }, { connection: `${postgres.url()}?query_timeout=1` });
    await feed.recovers();
    expect(feed.errors).toEqual([]);
  });

  test('a try that waits for a lock on a table leaves no connection behind', async () => {
    await sql('CREATE TABLE t (id int PRIMARY KEY)');
    await (await session()).query('BEGIN; LOCK t IN SHARE UPDATE EXCLUSIVE MODE');
    const waiting = () => sql('SELECT FROM pg_locks WHERE NOT granted');
    const { cache } = follow({ t: byId });
    await eventually(async () => expect(await waiting()).toHaveLength(1));
    await cache.close();
    await eventually(async () => expect(await waiting()).toEqual([]));
  });

  test('a transaction that holds up the start is named', async () => {
    await sql('CREATE TABLE t (id int PRIMARY KEY); CREATE PUBLICATION covey FOR TABLE t');
    await sql('CREATE ROLE follower LOGIN REPLICATION');
    const writer = await session();
    await writer.query('BEGIN; INSERT INTO t VALUES (1)');
    const feed = follow({ t: byId }, { connection: postgres.url('postgres', 'follower') });
    await eventually(() => expect(feed.errors.join()).toContain(`process ${writer.processID}`));
    await writer.query('COMMIT');
    await feed.recovers();
  });

  test('no free slot', async () => {
    await sql('CREATE TABLE t (id int PRIMARY KEY)');
    await sql(`SELECT pg_create_physical_replication_slot(name) FROM unnest(ARRAY['a', 'b']) name`);
    const feed = follow({ t: byId });
    await feed.refuses(/no replication slot is free/);
    await sql('SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots');
    await feed.recovers();
  });

  test('a server that would take any connection for its synchronous standby', async () => {
    await sql('CREATE TABLE t (id int PRIMARY KEY)');
    const feed = follow({ t: byId });
    await feed.recovers();
    for (const names of ['*', '']) {
      await sql(`ALTER SYSTEM SET synchronous_standby_names = '${names}'`);
      await sql('SELECT pg_reload_conf()');
      if (!names) break;
      await eventually(() =>
        expect(feed.errors.join()).toMatch(/could take the change feed for a synchronous standby/),
      );
      await eventually(async () => expect(await sql('SELECT FROM pg_stat_replication')).toEqual([]));
    }
    await feed.recovers();
  });

  test('the slot waits for an open transaction, and goes at once if the cache closes meanwhile', async () => {
    await sql('CREATE TABLE t (id int PRIMARY KEY); CREATE PUBLICATION covey FOR TABLE t');
    await (await session()).query('BEGIN; INSERT INTO t VALUES (1)');
    const { cache } = follow({ t: byId });
    await eventually(async () => expect(await sql('SELECT FROM pg_replication_slots')).toHaveLength(1));
    expect(cache.stats().changes.state).toBe('starting');
    await cache.close();
    await eventually(async () => expect(await sql('SELECT FROM pg_replication_slots')).toEqual([]));
  });

  test('a transaction that wrote while its table was unpublished is not missed when it commits later', async () => {
    await sql('CREATE TABLE t (id int PRIMARY KEY)');
    const { cache } = follow({ t: byId }, { load: async () => (await sql('TABLE t')).length });
    await cache.sync();
    const [writer, admin] = [await session(), await session()];
    await admin.query('ALTER PUBLICATION covey DROP TABLE t');
    await writer.query('BEGIN; INSERT INTO t VALUES (1)');
    await admin.query('ALTER PUBLICATION covey ADD TABLE t').catch(() => {});
    await Promise.race([cache.sync(), delay(500)]);
    expect(await cache.get('1')).toBe(0);
    await writer.query('COMMIT');
    await cache.sync();
    expect(await cache.get('1')).toBe(1);
  });

  test('the slot keeps moving while only other tables are written', async () => {
    await sql('CREATE TABLE t (id int PRIMARY KEY)');
    await follow({ t: byId }).recovers();
    const [{ lsn }] = await sql(
      'CREATE TABLE u AS SELECT generate_series(1, 1000); SELECT pg_current_wal_insert_lsn() AS lsn',
    );
    await eventually(async () =>
      expect(await sql(`SELECT FROM pg_replication_slots WHERE confirmed_flush_lsn > '${lsn}'`)).toHaveLength(1),
    );
  });

  test('a process stays for a sync, and then ends without a close', async () => {
    await sql('CREATE TABLE t (id int PRIMARY KEY)');
    const program = `import { createCache, memoryNetwork } from './src/index.ts';
      import { postgresChanges, postgresMembership } from './src/entries/postgres.ts';
      const connection = process.argv[1];
      const cache = createCache({ transport: memoryNetwork().transport('a'), peers: postgresMembership({ connection }),
        leaseMs: 500, timeoutMs: 20000, changes: postgresChanges({ connection, tables: { t: () => undefined } }) });
      await cache.sync();
      console.log('synced');`;
    const args = ['--import', 'tsx', '--input-type=module', '-e', program, postgres.url()];
    expect((await promisify(execFile)(process.execPath, args, { timeout: 60_000 })).stdout).toBe('synced\n');
  });
});

test('a wrong wal_level, no free sender, a standby and a server that is down each have their own message', async () => {
  await using server = await startPostgres({ fsync: 'off', max_wal_senders: '0' });
  await server.sql('CREATE TABLE t (id int PRIMARY KEY)');
  const feed = follow({ t: byId }, { connection: server.url() });
  await feed.refuses(/wal_level is replica.*ALTER SYSTEM SET wal_level = logical;/);
  await server.sql('ALTER SYSTEM SET wal_level = logical');
  await server.restart(() => feed.refuses(/ECONNREFUSED/));
  await feed.refuses(/no WAL sender is free/);
  await server.restart(() => server.tool('touch', 'data/standby.signal'));
  await feed.refuses(/is a standby/);
});

test('commits are followed across the wrap of the 32-bit transaction id', async () => {
  await using server = await startPostgres({ wal_level: 'logical', fsync: 'off', autovacuum: 'off' });
  // Every row is frozen first, and so stays visible after the jump.
  await server.sql('CREATE TABLE t (id int PRIMARY KEY)');
  await server.sql('VACUUM FREEZE');
  const next = `${2 ** 32 - 60}`;
  await server.restart(async () => {
    await server.tool('pg_resetwal', '-e', '1', '-x', next, '-u', next, 'data');
    await server.tool('truncate', '--size=256K', 'data/pg_xact/0FFF');
  });
  const { cache, errors } = follow({ t: byId }, { connection: server.url() });
  await cache.sync();
  await cache.get('kept');
  const client = new pg.Client(server.url()).on('error', () => {});
  await client.connect();
  const epochs = new Set();
  for (let id = 0; id < 50; id++) {
    await cache.get(`${id}`);
    const { rows } = await client.query('INSERT INTO t VALUES ($1) RETURNING pg_current_xact_id() AS xid', [id]);
    epochs.add(BigInt(rows[0].xid) >> 32n);
    await cache.sync();
    expect(cache.getCached(`${id}`)).toBeUndefined();
  }
  expect([[...epochs], errors, cache.getCached('kept')]).toEqual([[1n, 2n], [], 1]);
});
