import type { Latency } from './dealer.js';
import type { Outcome } from './messages.js';
import type { Counts } from './separate-lrus.js';

/** What `--json` prints. Fields may be added, but none may change its meaning. */
export interface Result extends Counts {
  nodes: number;
  entries: number;
  requests: number;
  writes: number;
  seconds: number;
  latencyMs: Record<Outcome, Latency>;
  separateLrus: Counts;
  /** The loads of one LRU as large as the whole fleet. */
  pooledLruLoads: number;
  notes: string[];
}

export function formatCount(count: number): string {
  return count.toLocaleString('en');
}

export function formatResult(result: Result): string {
  const { nodes, entries, requests, writes, separateLrus } = result;
  const reads = requests - writes;
  const cell = (count: number): string =>
    `${formatCount(count)} ${`${((100 * count) / (reads || 1)).toFixed(1)}%`.padStart(6)}`;
  const row = (label: string, field: keyof Counts, latency: Latency): string[] => [
    label,
    cell(result[field]),
    cell(separateLrus[field]),
    ...(latency ? [latency.p50, latency.p99].map((ms) => `${ms.toFixed(3)} ms`) : []),
  ];
  const table = [
    ['', 'Covey', nodes === 1 ? 'One LRU' : `${nodes} separate LRUs`, 'Covey p50', 'Covey p99'],
    row('Local hits', 'localHits', result.latencyMs.localHits),
    row('Peer hits', 'peerHits', result.latencyMs.peerHits),
    row('Loads', 'loads', result.latencyMs.loads),
    row('Stale reads', 'staleReads', null),
  ];
  return [
    `${formatCount(reads)} reads and ${formatCount(writes)} writes in ${result.seconds.toFixed(1)} s`,
    '',
    ...aligned(table),
    '',
    `One LRU of all ${formatCount(nodes * entries)} entries would load ${formatCount(result.pooledLruLoads)} times.`,
    ...result.notes,
  ].join('\n');
}

function aligned(table: string[][]): string[] {
  const width = (column: number): number => Math.max(...table.map((row) => row[column]?.length ?? 0));
  return table.map((row) =>
    row.map((text, i) => (i === 0 ? text.padEnd(width(i)) : text.padStart(width(i)))).join('   '),
  );
}
