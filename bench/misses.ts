// What a call that is not a local hit costs, in counts that the machine's load does not move.
import { GCProfiler, getHeapStatistics } from 'node:v8';
import { rowAt } from './peers/terms.js';
import { inLanes, readArguments } from './setup.js';
import { simulatedFleet } from './simulated-fleet.js';
import { printTable } from './table.js';
import { zipfDraws } from './zipf-draws.js';

const NODES = 4;
const CALLERS = 32;
/** `room` is each node's, as a share of the keys. */
const LOADS = [
  { room: 0.35, readShare: 0.99 },
  { room: 0.35, readShare: 0.9 },
  { room: 0.1, readShare: 0.99 },
];

/** Bytes that `work` allocates on the heap: what is there afterwards, and what the collections in between took away. */
async function allocatedBy(work: () => Promise<unknown>): Promise<number> {
  const profiler = new GCProfiler();
  const before = getHeapStatistics().used_heap_size;
  profiler.start();
  await work();
  const grown = getHeapStatistics().used_heap_size - before;
  const freed = profiler
    .stop()
    .statistics.map(
      ({ beforeGC, afterGC }) => beforeGC.heapStatistics.usedHeapSize - afterGC.heapStatistics.usedHeapSize,
    );
  return freed.reduce((sum, bytes) => sum + bytes, grown);
}

export async function run(args: string[]): Promise<void> {
  const { sizes } = readArguments(args, [], { keys: 100_000, calls: 100_000 });
  const rows: (string | number)[][] = [];
  const shares: Map<string, number>[] = [];
  for (const { room, readShare } of LOADS) {
    const entries = Math.ceil(room * sizes.keys);
    let [types, bytes] = [new Map<string, number>(), 0];
    const { simulation, caches, totals } = await simulatedFleet(
      NODES,
      { maxEntries: entries, ttlMs: 3_600_000 },
      {
        onMessage: ({ message }) => types.set(message.type, (types.get(message.type) ?? 0) + 1),
        onFrame: (_from, _to, frame) => {
          bytes += frame.length;
        },
        network: { latencyMs: 0.5 },
      },
    );
    const draw = zipfDraws(sizes.keys, simulation.random);
    const load = (): Promise<never> => simulation.sleep(1).then(() => rowAt(0) as never);
    const drive = (calls: number): Promise<unknown> =>
      simulation.until(
        Promise.all(
          caches.map((cache) =>
            inLanes(calls, CALLERS, () =>
              simulation.random() < readShare
                ? cache.getOrSet(`user:${draw()}`, load)
                : cache.invalidate(`user:${draw()}`),
            ),
          ),
        ),
      );
    await drive(2.5 * sizes.calls);
    [types, bytes] = [new Map(), 0];
    const before = totals();
    const allocated = await allocatedBy(() => drive(sizes.calls));
    const calls = NODES * sizes.calls;
    const misses = calls - (totals().localHits - before.localHits);
    const messages = [...types.values()].reduce((sum, count) => sum + count, 0);
    const loads = totals().loads - before.loads;
    rows.push([
      `${entries}, ${100 * readShare}%`,
      (100 * misses) / calls,
      (100 * loads) / calls,
      messages / misses,
      Math.round(bytes / misses),
      Math.round(allocated / misses),
    ]);
    shares.push(new Map([...types].map(([type, count]) => [type, count / misses])));
  }
  printTable(
    `Four simulated nodes, Zipf 0.99 over ${sizes.keys} keys. A miss is any call but a local hit.`,
    [
      'Entries a node, reads',
      'Misses per 100 calls',
      'Loads per 100 calls',
      'Messages a miss',
      'Bytes sent a miss',
      'Heap bytes a miss',
    ],
    rows,
  );
  const types = [...new Set(shares.flatMap((share) => [...share.keys()]))].sort();
  printTable(
    'Messages a miss, by type',
    ['Type', ...rows.map(([load]) => `${load}`)],
    types.map((type) => [type, ...shares.map((share) => share.get(type) ?? 0)]),
  );
}
