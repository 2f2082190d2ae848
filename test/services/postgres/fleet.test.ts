import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import pg from 'pg';
import { afterAll, afterEach, beforeAll, expect, test, vi } from 'vitest';
import { startPostgres } from '../../support/postgres.js';
import { startProgram } from '../../support/programs.js';

const MAX_LAG_MS = 600;
const SETTINGS = { leaseMs: 600, maxLagMs: MAX_LAG_MS, timeoutMs: 3000 };
const KEYS = ['1', '2', '3', '101'];
const folder = mkdtempSync(join(tmpdir(), 'covey-'));
const now = () => Number(process.hrtime.bigint()) / 1e6;
const eventually = (check) => vi.waitFor(check, { timeout: 40_000, interval: 25 });

let postgres;
let members = [];
/** What the table holds, and for each value that it no longer does, since when. */
const truth = new Map();
const replacedAt = new Map();

async function startMember() {
  const member = await startProgram(new URL('member.ts', import.meta.url));
  await member.call('open', { connection: postgres.url(), folder, keys: KEYS, settings: SETTINGS });
  return member;
}

/** Call it just after a commit. */
async function noteCommit() {
  const committedAt = now();
  const rows = await postgres.sql('SELECT id::text, items::text FROM items');
  for (const key of KEYS) {
    const value = rows.find(({ id }) => id === key)?.items ?? 'none';
    if (truth.has(key)) replacedAt.set(`${key} ${truth.get(key)}`, committedAt);
    replacedAt.delete(`${key} ${value}`);
    truth.set(key, value);
  }
}

async function commit(sql) {
  await postgres.sql(sql);
  await noteCommit();
}

const changeEveryRow = () => commit('UPDATE items SET version = version + 1');
const cachedOn = (member) => Promise.all(KEYS.map((key) => member.call('getCached', key)));
const slots = () => postgres.sql('SELECT active_pid AS pid, temporary FROM pg_replication_slots');

async function cachingResumes() {
  await eventually(async () => {
    await members[0].call('sync');
    for (const member of members) expect(await cachedOn(member)).toEqual(KEYS.map((key) => truth.get(key)));
    expect(await slots()).toMatchObject([{ temporary: true }]);
  });
}

/** Lets the readers run past the bound, and then judges all that they have seen. */
async function boundHolds(judged = members) {
  await delay(MAX_LAG_MS + 150);
  for (const member of judged) {
    const lastSeen = await member.call('lastSeen');
    expect([...lastSeen].filter(([read, startedAt]) => startedAt > replacedAt.get(read) + MAX_LAG_MS)).toEqual([]);
  }
}

async function findReader() {
  const all = await Promise.all(members.map((member) => member.call('stats')));
  return members[all.findIndex(({ changes }) => changes.reading)];
}

beforeAll(async () => {
  postgres = await startPostgres({ wal_level: 'logical', fsync: 'off' });
  await commit(`CREATE TABLE items (id int PRIMARY KEY, version int NOT NULL) PARTITION BY RANGE (id);
    CREATE TABLE low PARTITION OF items FOR VALUES FROM (0) TO (100);
    CREATE TABLE high PARTITION OF items FOR VALUES FROM (100) TO (200);
    INSERT INTO items VALUES (1, 0), (2, 0), (101, 0)`);
  members = await Promise.all([startMember(), startMember(), startMember()]);
  await cachingResumes();
});

afterEach(async () => {
  await boundHolds();
  if (members.length > 0) await cachingResumes();
});

afterAll(async () => {
  await Promise.all(members.map((member) => member.kill()));
  await postgres?.[Symbol.asyncDispose]();
  rmSync(folder, { recursive: true });
});

test('3,000 rounds of commit, sync and read give no stale value', { timeout: 300_000 }, async () => {
  const client = new pg.Client(postgres.url());
  await client.connect();
  const stale = [];
  for (let round = 0; round < 3000; round++) {
    const key = KEYS[round % 2];
    const { rows } = await client.query('UPDATE items SET version = version + 1 WHERE id = $1 RETURNING items::text', [
      key,
    ]);
    await members[round % 3].call('sync');
    const values = await Promise.all(members.map((member) => member.call('get', key)));
    if (values.some((value) => value !== rows[0].items)) stale.push({ round, values });
  }
  await client.end();
  await noteCommit();
  expect(stale).toEqual([]);
  for (const member of members) {
    const { localHits, uncachedReads } = await member.call('stats');
    expect(localHits).toBeGreaterThan(3000 + uncachedReads);
  }
});

test('the reader is killed', async () => {
  const reader = await findReader();
  await reader.kill();
  await changeEveryRow();
  members = members.filter((member) => member !== reader);
  await boundHolds();
  members.push(await startMember());
});

test('the reader is stopped, and goes on after another has taken over', async () => {
  const reader = await findReader();
  const others = members.filter((member) => member !== reader);
  reader.signal('SIGSTOP');
  try {
    await changeEveryRow();
    await boundHolds(others);
    await eventually(async () => expect(await cachedOn(others[0])).toEqual(KEYS.map((key) => truth.get(key))));
    await changeEveryRow();
  } finally {
    reader.signal('SIGCONT');
  }
});

test('the WAL sender is stopped, so reads go uncached until a new one takes its place', async () => {
  const [{ pid }] = await slots();
  process.kill(pid, 'SIGSTOP');
  try {
    await changeEveryRow();
    await eventually(async () =>
      expect(await members[0].call('stats')).toMatchObject({ state: 'uncached', changes: { state: 'lagging' } }),
    );
    await boundHolds();
    await eventually(async () => expect(await cachedOn(members[0])).toEqual(KEYS.map((key) => truth.get(key))));
  } finally {
    process.kill(pid, 'SIGCONT');
  }
});

test('the WAL sender is terminated', async () => {
  await commit(
    'SELECT pg_terminate_backend(active_pid, 5000) FROM pg_replication_slots; UPDATE items SET version = version + 1',
  );
});

test('the server restarts', async () => {
  await postgres.restart();
  await changeEveryRow();
});

test('a commit that waits for an absent synchronous standby is invalidated only once it is visible', async () => {
  const setStandbys = async (names) => {
    await postgres.sql(`ALTER SYSTEM SET synchronous_standby_names = '${names}'`);
    await postgres.sql('SELECT pg_reload_conf()');
  };
  await setStandbys('absent');
  // The checkpointer tells the backends, a moment after the reload. Until then, a commit does not wait.
  let update;
  await eventually(async () => {
    update ??= postgres.sql('UPDATE items SET version = version + 1').then(async () => {
      await noteCommit();
      update = undefined;
    });
    expect(await postgres.sql(`SELECT FROM pg_stat_activity WHERE wait_event = 'SyncRep'`)).toHaveLength(1);
  });
  // The commit is in the stream now. Had it been invalidated, the readers would be caching the old rows again.
  await delay(2 * MAX_LAG_MS);
  await setStandbys('');
  await update;
});

test.each([
  ['a changed key', 'UPDATE items SET id = 3 WHERE id = 2'],
  ['a rewritten table', 'ALTER TABLE items ALTER version TYPE bigint USING version + 1000000'],
  ['a column added with a default', `ALTER TABLE items ADD note text DEFAULT 'new'`],
  ['a dropped partition', 'DROP TABLE high'],
  [
    'a row in a new partition',
    'CREATE TABLE high PARTITION OF items FOR VALUES FROM (100) TO (200); INSERT INTO items VALUES (101, -1)',
  ],
  [
    'a change while the table was out of the publication',
    'ALTER PUBLICATION covey DROP TABLE items; UPDATE items SET version = version + 1; ALTER PUBLICATION covey ADD TABLE items',
  ],
  ['TRUNCATE', 'TRUNCATE items'],
])('%s', async (_, sql) => {
  const before = [...truth.values()];
  await commit(sql);
  expect([...truth.values()]).not.toEqual(before);
});

test('no slot is left when the fleet has closed', async () => {
  await Promise.all(members.map((member) => member.call('close')));
  await eventually(async () => expect(await slots()).toEqual([]));
  await Promise.all(members.splice(0).map((member) => member.kill()));
});
