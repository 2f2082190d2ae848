// What following PostgreSQL's log gives and costs, with three processes and a server on this machine.
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import pg from 'pg';
import type { Cache } from '../../src/index.js';
import { startPostgres } from '../../test/support/postgres.js';
import { type Program, startProgram } from '../../test/support/programs.js';
import { createCache } from '../built.js';
import { inLanes, inTurn, readArguments, verdict } from '../setup.js';
import { median, printTable } from '../table.js';
import { feedOf, now } from './common.js';
import type { Member } from './member.js';

const SIZES = { keys: 50_000, rounds: 500, 'phase-ms': 4000, rate: 12_000, 'huge-rows': 1_000_000, hits: 500_000 };
const WRITERS = 8;
const ROWS_PER_COMMIT = 100;
const HIT_ROUNDS = 21;
/** No row has this key, so only a clear removes it. */
const SENTINEL = 'sentinel';

type Sizes = typeof SIZES;
type Fleet = readonly [Program<Member>, ...Program<Member>[]];
type Row = (string | number)[];

const touch = (pool: pg.Pool, from: number, count = 1): Promise<unknown> =>
  pool.query('UPDATE items SET n = n + 1 WHERE id >= $1 AND id < $2', [from, from + count]);

export async function run(args: string[]): Promise<void> {
  const { sizes } = readArguments(args, [], SIZES);
  await using postgres = await startPostgres({ wal_level: 'logical' });
  await postgres.sql(`CREATE TABLE items (id int PRIMARY KEY, n int NOT NULL DEFAULT 0);
    INSERT INTO items SELECT generate_series(0, ${sizes.keys - 1}); ANALYZE items`);
  const pool = new pg.Pool({ connectionString: postgres.url(), max: WRITERS }).on('error', () => undefined);
  const folder = await mkdtemp(join(tmpdir(), 'covey-'));
  const start = async (): Promise<Program<Member>> => {
    const member = await startProgram<Member>(new URL('member.ts', import.meta.url));
    await member.call('open', postgres.url(), folder);
    return member;
  };
  const aloneBefore = await writersRate(pool, sizes);
  const fleet = await Promise.all([start(), start(), start()]);
  try {
    await fleet[0].call('timeSync');
    await latencies(pool, fleet, sizes);
    await throughput(pool, fleet, sizes);
    const followed = await writersRate(pool, sizes);
    const hugeRow = await hugeTransaction(pool, fleet, sizes);
    await Promise.all(fleet.map((member) => member.call('close')));
    const alone = (aloneBefore + (await writersRate(pool, sizes))) / 2;
    printTable(
      `${WRITERS} writers that each commit one row at a time, on the same processors as the fleet`,
      ['Commits a second without a feed', 'With', 'Ratio'],
      [[Math.round(alone), Math.round(followed), followed / alone]],
    );
    printTable('One huge transaction', ['Rows', 'Until sync, ms', "Reader's growth, MB", 'Target', ''], [hugeRow]);
    await hits(postgres.url(), sizes);
  } finally {
    await Promise.all([pool.end(), ...fleet.map((member) => member.kill())]);
    await rm(folder, { recursive: true });
  }
}

async function latencies(pool: pg.Pool, fleet: Fleet, { rounds, keys }: Sizes): Promise<void> {
  const [invalidations, syncs]: [number[], number[]] = [[], []];
  for (let round = 0; round < rounds; round++) {
    await Promise.all(fleet.map((member) => member.call('arm', `${round % keys}`)));
    await touch(pool, round % keys);
    const committedAt = now();
    const times = await Promise.all(fleet.map((member) => member.call('invalidatedAt')));
    invalidations.push(Math.max(0, Math.max(...times) - committedAt));
  }
  for (let round = 0; round < rounds; round++) {
    await Promise.all(fleet.map((member) => member.call('get', `${round % keys}`)));
    await touch(pool, round % keys);
    syncs.push(await (fleet[round % fleet.length] as Program<Member>).call('timeSync'));
  }
  const spread = (times: number[]): Row => [
    median(times),
    times.toSorted((a, b) => a - b)[Math.floor(0.99 * times.length)] ?? 0,
  ];
  printTable(
    `${rounds} commits of a row that all ${fleet.length} nodes have cached`,
    ['Time, ms', 'Median', '99th percentile', 'Target', ''],
    [
      [
        'From commit to invalidation everywhere',
        ...spread(invalidations),
        'at most 10',
        verdict(median(invalidations) <= 10),
      ],
      ['sync() after a commit', ...spread(syncs), '', ''],
    ],
  );
}

/** A rate is kept up with if each change was invalidated by its key, and not by a clear, soon after the last commit. */
async function throughput(pool: pg.Pool, fleet: Fleet, sizes: Sizes): Promise<void> {
  const rows: Row[] = [];
  let best = 0;
  for (const offered of [1, 2, 4].map((factor) => factor * sizes.rate)) {
    await fleet[0].call('fill', sizes.keys);
    await fleet[0].call('get', SENTINEL);
    const commits = Math.ceil((offered * sizes['phase-ms']) / 1000 / ROWS_PER_COMMIT);
    const batches = Math.floor(sizes.keys / ROWS_PER_COMMIT);
    const startedAt = now();
    await inLanes(commits, WRITERS, async (commit) => {
      await delay(Math.max(0, startedAt + (commit * sizes['phase-ms']) / commits - now()));
      await touch(pool, (commit % batches) * ROWS_PER_COMMIT, ROWS_PER_COMMIT);
    });
    const behindMs = await fleet[0].call('timeSync');
    const rate = Math.round((1000 * commits * ROWS_PER_COMMIT) / (now() - startedAt));
    const cleared = !(await fleet[0].call('isCached', SENTINEL));
    rows.push([offered, rate, behindMs, cleared ? 'yes' : 'no']);
    if (!cleared) best = Math.max(best, rate);
  }
  printTable(
    `Changes a second, ${ROWS_PER_COMMIT} to a commit. Without a clear: ${best}; target at least 10,000: ${verdict(best >= 10_000)}`,
    ['Offered', 'Invalidated', 'Last sync, ms', 'Fell back to a clear'],
    rows,
  );
}

async function writersRate(pool: pg.Pool, sizes: Sizes): Promise<number> {
  const startedAt = now();
  let commits = 0;
  await inLanes(WRITERS, WRITERS, async () => {
    for (; now() < startedAt + sizes['phase-ms']; commits++) await touch(pool, Math.floor(Math.random() * sizes.keys));
  });
  return (1000 * commits) / (now() - startedAt);
}

async function hugeTransaction(pool: pg.Pool, fleet: Fleet, sizes: Sizes): Promise<Row> {
  await fleet[0].call('timeSync');
  const reading = await Promise.all(fleet.map((member) => member.call('isReading')));
  const reader = fleet[reading.indexOf(true)] as Program<Member>;
  const before = await reader.call('trackMemory');
  await reader.call('get', `${sizes.keys}`);
  await pool.query('INSERT INTO items SELECT generate_series($1::int, $2::int)', [
    sizes.keys,
    sizes.keys + sizes['huge-rows'] - 1,
  ]);
  const syncMs = await reader.call('timeSync');
  if (await reader.call('isCached', `${sizes.keys}`)) throw new Error('The huge transaction left a stale entry.');
  const grownMb = ((await reader.call('peakBytes')) - before) / 1e6;
  return [sizes['huge-rows'], Math.round(syncMs), grownMb, 'under 100', verdict(grownMb < 100)];
}

async function hits(connection: string, sizes: Sizes): Promise<void> {
  const keys = Array.from({ length: Math.min(sizes.keys, 10_000) }, (_, id) => `${id}`);
  const order = Array.from({ length: sizes.hits }, () => keys[Math.floor(Math.random() * keys.length)] as string);
  await using plain = createCache({ load: (key) => key });
  await using following = createCache({ load: (key) => key, changes: feedOf(connection) });
  await following.sync();
  await Promise.all([plain.getMany(keys), following.getMany(keys)]);
  const times = new Map<Cache<string>, number[]>([plain, following].map((cache) => [cache, []]));
  for (let round = 0; round < HIT_ROUNDS; round++) {
    for (const cache of inTurn([plain, following], round)) {
      await delay(2);
      const startedAt = now();
      for (const key of order) if (cache.getCached(key) === undefined) throw new Error(`${key} was not a hit.`);
      times.get(cache)?.push(((now() - startedAt) * 1e6) / order.length);
    }
  }
  const [without = [], followed = []] = times.values();
  const ratio = median(followed.map((ns, round) => ns / (without[round] as number)));
  printTable(
    'A local hit',
    ['Without changes, ns', 'With', 'Ratio', 'Target', ''],
    [[median(without), median(followed), ratio, 'at most 1.05', verdict(ratio <= 1.05)]],
  );
}
