import { basename } from 'node:path';
import { SeparateLrus } from '../src/cli/replay/separate-lrus.js';
import { openTrace } from '../src/cli/trace/index.js';
import { simulatedFleet } from './simulated-fleet.js';
import { printTable } from './table.js';

const NODES = 4;
const SHARE_OF_KEYS = 0.025;

/** Deals each trace's requests in turn to four nodes, each with room for 2.5% of its distinct keys. */
export async function run(files: string[]): Promise<void> {
  if (files.length === 0) throw new Error('Give the trace files: npm run bench -- traces FILE...');
  const rows: [string, number, number, number, number, number, number, number][] = [];
  for (const file of files) {
    const keys: string[] = [];
    for await (const key of (await openTrace(file)).keys) keys.push(key);
    const entries = Math.round(new Set(keys).size * SHARE_OF_KEYS);
    const [pooled, separate] = [new SeparateLrus(1, NODES * entries), new SeparateLrus(NODES, entries)];
    const fleet = await simulatedFleet(NODES, { maxEntries: entries });
    const replay = async (): Promise<void> => {
      for (const [index, key] of keys.entries()) {
        for (const model of [pooled, separate]) model.serve({ type: 'read', key });
        await fleet.read(index % NODES, key);
      }
    };
    await fleet.simulation.until(replay());
    const { loads, localHits } = fleet.totals();
    const [pooledLoads, separateHits] = [pooled.counts.loads, separate.counts.localHits];
    rows.push([
      basename(file),
      entries,
      loads,
      pooledLoads,
      loads / pooledLoads,
      localHits,
      separateHits,
      localHits / separateHits,
    ]);
  }
  const mean = (column: 4 | 7): number =>
    Math.exp(rows.reduce((sum, row) => sum + Math.log(row[column]), 0) / rows.length);
  printTable(
    'Real traces (targets: loads at most 1.00 of one pooled LRU; local hits at least 0.70 of separate LRUs)',
    ['Trace', 'Entries a node', 'Loads', 'Pooled LRU', 'Ratio', 'Local hits', 'Separate LRUs', 'Ratio'],
    [...rows, ['geometric mean', '', '', '', mean(4), '', '', mean(7)]],
  );
}
