import { TokenOwner } from 'covey-cache';
import { simulatedFleet } from './simulated-fleet.js';
import { printTable } from './table.js';

/** Reads to settle, and then as many to measure, per entry: so that every size is measured at the same stage. */
const READS_PER_ENTRY = 0.3;
const IDLE_MS = 10_000;

/** What a miss costs as the cache and the fleet grow, and what a fleet sends when nothing happens. */
export async function run(): Promise<void> {
  const rows = [];
  for (const [nodes, entries] of [
    [8, 100_000],
    [8, 1_000_000],
    [80, 100_000],
  ] as const) {
    rows.push([nodes, entries, ...(await measure(nodes, entries))]);
  }
  printTable(
    'Per local miss in a full fleet, and per node and second when idle (target: steps and messages grow by at most half)',
    ['Nodes', 'Entries', 'Steps', 'Messages', 'Frames', 'Idle frames', 'Idle bytes'],
    rows,
  );
}

async function measure(nodes: number, entries: number): Promise<number[]> {
  const count = { steps: 0, messages: 0, frames: 0, bytes: 0 };
  const fleet = await simulatedFleet(
    nodes,
    { maxEntries: entries / nodes },
    {
      onMessage: () => count.messages++,
      onFrame: (_from, _to, frame) => {
        count.frames++;
        count.bytes += frame.length;
      },
    },
  );
  const { simulation } = fleet;
  /** Each node has 25 callers. Keys are uniform over twice what the fleet holds, so half the misses are loads. */
  const drive = (total: number, key: (n: number) => number): Promise<unknown> => {
    let next = 0;
    const caller = async (node: number): Promise<void> => {
      while (next < total) await fleet.read(node, `key-${key(next++)}`);
    };
    return simulation.until(Promise.all(Array.from({ length: 25 * nodes }, (_, n) => caller(n % nodes))));
  };
  const reads = READS_PER_ENTRY * entries;
  const anyKey = (): number => Math.floor(simulation.random() * 2 * entries);
  await drive(entries, (n) => 2 * n);
  await drive(reads, anyKey);

  const { step } = TokenOwner.prototype;
  TokenOwner.prototype.step = function (now, input) {
    count.steps++;
    return step.call(this, now, input);
  };
  const hitsBefore = fleet.totals().localHits;
  Object.assign(count, { messages: 0, frames: 0 });
  await drive(reads, anyKey);
  TokenOwner.prototype.step = step;
  const misses = reads - (fleet.totals().localHits - hitsBefore);
  const perMiss = [count.steps, count.messages, count.frames].map((total) => total / misses);

  await simulation.run(1000);
  Object.assign(count, { frames: 0, bytes: 0 });
  await simulation.run(IDLE_MS);
  return [...perMiss, ...[count.frames, count.bytes].map((total) => Math.round(total / nodes / (IDLE_MS / 1000)))];
}
