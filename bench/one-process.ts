// A cache with no peers beside lru-cache, on everything but the plain hit that hits.ts measures.
import { setTimeout as delay } from 'node:timers/promises';
import { createCache } from './built.js';
import { type Row, rowAt } from './peers/terms.js';
import { inTurn, readArguments, requirePeers } from './setup.js';
import { median, printTable } from './table.js';

const TTL_MS = 3_600_000;

/** Each side has a loop of its own, so that V8 can inline its calls. */
type Loop = (keys: readonly string[]) => unknown;

export async function run(args: string[]): Promise<void> {
  const { sizes } = readArguments(args, [], { entries: 10_000, calls: 100_000, rounds: 11 });
  requirePeers();
  const { LRUCache } = await import('lru-cache');
  const load = async (): Promise<Row> => rowAt(0);
  const newCovey = () => createCache<Row>({ maxEntries: sizes.entries, ttlMs: TTL_MS, load });
  const newLru = () =>
    new LRUCache<string, Row>({ max: sizes.entries, ttl: TTL_MS, ttlResolution: 0, fetchMethod: load });
  const distinct = Array.from({ length: sizes.calls }, (_, id) => `user:${id}`);
  const warm = distinct.slice(0, sizes.entries);
  const atRandom = distinct.map(() => warm[Math.floor(Math.random() * warm.length)] as string);
  const [users, loading, storing] = [newCovey().namespace('users'), newCovey(), newCovey()];
  const [usersLru, loadingLru, storingLru] = [newLru(), newLru(), newLru()];
  for (const key of warm) await Promise.all([users.set(key, rowAt(0)), usersLru.set(key, rowAt(0))]);

  const cases: [name: string, keys: readonly string[], covey: Loop, lru: Loop][] = [
    [
      'A hit in a namespace',
      atRandom,
      (keys) => {
        for (const key of keys) if (!users.getCached(key)) throw new Error('Covey missed.');
      },
      (keys) => {
        for (const key of keys) if (!usersLru.get(key)) throw new Error('lru-cache missed.');
      },
    ],
    [
      'A miss, with its load and an eviction',
      distinct,
      async (keys) => {
        for (const key of keys) await loading.get(key);
      },
      async (keys) => {
        for (const key of keys) await loadingLru.fetch(key);
      },
    ],
    [
      'A set that stores a copy, with an eviction',
      distinct,
      async (keys) => {
        for (const key of keys) await storing.set(key, rowAt(0));
      },
      async (keys) => {
        for (const key of keys) await storingLru.set(key, JSON.parse(JSON.stringify(rowAt(0))));
      },
    ],
  ];
  const rows: (string | number)[][] = [];
  for (const [name, keys, ...loops] of cases) {
    const [ours, theirs]: [number[], number[]] = [[], []];
    // Round 0 is for the compiler.
    for (let round = 0; round <= sizes.rounds; round++) {
      for (const loop of inTurn(loops, round)) {
        await delay(2);
        const startedAt = performance.now();
        await loop(keys);
        if (round > 0) (loop === loops[0] ? ours : theirs).push(((performance.now() - startedAt) * 1e6) / keys.length);
      }
    }
    rows.push([
      name,
      Math.round(median(ours)),
      Math.round(median(theirs)),
      median(ours.map((ns, round) => ns / (theirs[round] as number))),
    ]);
  }
  printTable(
    `One process, ${sizes.entries} entries with lifetimes`,
    ['Call', 'Covey, ns', 'lru-cache, ns', 'Ratio'],
    rows,
  );
}
