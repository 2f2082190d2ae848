import { setTimeout as delay } from 'node:timers/promises';
import { getHeapStatistics } from 'node:v8';
import { inLanes, inTurn, localFleet, readArguments, requirePeers, verdict } from './setup.js';
import { median, printTable } from './table.js';

const TTL_MS = 3_600_000;
const NODES = 3;
/** Few enough that a collection seldom falls among them. The median passes over the samples where one does. */
const READS_PER_SAMPLE = 1000;
const SAMPLES = 51;

interface Row {
  readonly id: number;
  readonly name: string;
}

/** Reads the keys in order, and returns how many gave a value. */
type Loop = (keys: readonly string[]) => number | Promise<number>;

export async function run(args: string[]): Promise<void> {
  const { sizes } = readArguments(args, [], { keys: 10_000, reads: 500_000, rounds: 21 });
  requirePeers();
  const { LRUCache } = await import('lru-cache');
  const keys = Array.from({ length: sizes.keys }, (_, id) => `user:${id}`);
  const load = (key: string): Row => ({ id: key.length, name: key });

  const fleet = await localFleet(NODES, { maxEntries: 2 * sizes.keys, ttlMs: TTL_MS, load });
  const [covey] = fleet;
  await inLanes(keys.length, 100, (index) => covey.get(keys[index] as string));
  const lru = new LRUCache<string, Row>({ max: 2 * sizes.keys, ttl: TTL_MS, ttlResolution: 0, fetchMethod: load });
  for (const key of keys) lru.set(key, load(key));
  const clock = performance;
  const map = new Map(keys.map((key) => [key, { row: load(key), expiresAt: clock.now() + TTL_MS }]));
  const fromMap = (key: string): Row | undefined => {
    const entry = map.get(key);
    return entry && clock.now() < entry.expiresAt ? entry.row : undefined;
  };

  // Each has a loop of its own: a shared one would call them all through one site, which V8 could not inline.
  const loops = {
    'Covey getCached'(order) {
      let found = 0;
      for (let i = 0; i < order.length; i++) if (covey.getCached(order[i] as string)) found++;
      return found;
    },
    'lru-cache get'(order) {
      let found = 0;
      for (let i = 0; i < order.length; i++) if (lru.get(order[i] as string)) found++;
      return found;
    },
    'A Map and a clock read'(order) {
      let found = 0;
      for (let i = 0; i < order.length; i++) if (fromMap(order[i] as string)) found++;
      return found;
    },
    async 'Covey await get'(order) {
      let found = 0;
      for (let i = 0; i < order.length; i++) if (await covey.get(order[i] as string)) found++;
      return found;
    },
    async 'lru-cache await fetch'(order) {
      let found = 0;
      for (let i = 0; i < order.length; i++) if (await lru.fetch(order[i] as string)) found++;
      return found;
    },
    async 'A Map and a clock read, awaited'(order) {
      let found = 0;
      for (let i = 0; i < order.length; i++) if (await Promise.resolve(fromMap(order[i] as string))) found++;
      return found;
    },
  } satisfies Record<string, Loop>;
  type Name = keyof typeof loops;
  const names = Object.keys(loops) as Name[];

  const order = Array.from({ length: sizes.reads }, () => keys[Math.floor(Math.random() * keys.length)] as string);
  const samples: { name: Name; ns: number }[] = [];
  const before = covey.stats();
  // Round 0 is for the compiler.
  for (let round = 0; round <= sizes.rounds; round++) {
    for (const name of inTurn(names, round)) {
      const ns = await nanosecondsPerHit(loops[name], order);
      if (round > 0) samples.push({ name, ns });
    }
  }
  if (covey.stats().localHits - before.localHits !== 2 * (sizes.rounds + 1) * sizes.reads) {
    throw new Error('Some of the reads of Covey were not local hits.');
  }

  const times = (name: Name): number[] => samples.filter((sample) => sample.name === name).map(({ ns }) => ns);
  const rows: (string | number)[][] = [];
  for (const name of names) {
    const bytes = await bytesPerHit(loops[name], order.slice(0, READS_PER_SAMPLE));
    rows.push([name, median(times(name)), Math.min(...times(name)), Math.max(...times(name)), bytes.toFixed(1)]);
  }
  const title = `A local hit on one of ${NODES} nodes, among ${sizes.keys} keys with lifetimes`;
  printTable(title, ['Read', 'Median ns', 'Fastest', 'Slowest', 'Bytes allocated'], rows);

  const ratio = (ours: Name, theirs: Name): number =>
    median(times(ours).map((ns, round) => ns / (times(theirs)[round] as number)));
  const compare = (ours: Name, floor: Name, theirs: Name, target: number): (string | number)[] => [
    `${ours} over ${theirs}`,
    ratio(ours, theirs),
    ratio(floor, theirs),
    `at most ${target.toFixed(2)}`,
    verdict(ratio(ours, theirs) <= target),
  ];
  printTable(
    'Median of the ratios in each round',
    ['Measure', 'Measured', 'A Map and a clock read', 'Target', ''],
    [
      compare('Covey getCached', 'A Map and a clock read', 'lru-cache get', 1),
      compare('Covey await get', 'A Map and a clock read, awaited', 'lru-cache await fetch', 1.25),
    ],
  );
  await Promise.all(fleet.map((node) => node.close()));
}

async function nanosecondsPerHit(loop: Loop, order: readonly string[]): Promise<number> {
  // Leases are renewed by timers, which no loop gives a turn.
  await delay(2);
  const startedAt = performance.now();
  const found = await loop(order);
  const elapsedMs = performance.now() - startedAt;
  if (found !== order.length) throw new Error(`${loop.name} missed ${order.length - found} times.`);
  return (elapsedMs * 1e6) / order.length;
}

async function bytesPerHit(loop: Loop, order: readonly string[]): Promise<number> {
  const growth = async (keys: readonly string[]): Promise<number> => {
    const samples: number[] = [];
    for (let i = 0; i < SAMPLES; i++) {
      const before = getHeapStatistics().used_heap_size;
      await loop(keys);
      samples.push(getHeapStatistics().used_heap_size - before);
    }
    return median(samples);
  };
  await delay(2);
  return Math.max(0, (await growth(order)) - (await growth(order.slice(0, 0)))) / order.length;
}
