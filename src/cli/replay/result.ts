import type { Latency } from './dealer.js';
import type { Outcome } from './messages.js';
import { counted, formatCount } from './numbers.js';
import type { Counts } from './separate-lrus.js';

/** What `--json` prints. Fields may be added, but none may change its meaning. */
export interface Result extends Counts {
  nodes: number;
  entries: number;
  requests: number;
  writes: number;
  /** The writes that a file shows, if they were replayed as reads. */
  writesAsReads: number;
  seconds: number;
  latencyMs: Record<Outcome, Latency>;
  separateLrus: Counts;
  /** The loads of one LRU as large as the whole fleet. */
  pooledLruLoads: number;
  notes: string[];
}

export function separateLabel(nodes: number): string {
  return nodes === 1 ? 'One LRU' : `${nodes} separate LRUs`;
}

/** A full table for one size, or a row for each of several. */
export function formatResults(results: readonly Result[]): string {
  const [first, second] = results;
  if (!first) return '';
  const seconds = results.reduce((sum, result) => sum + result.seconds, 0).toFixed(1);
  const times = second ? `, at ${results.length} sizes,` : '';
  return [
    `${counted(first.requests - first.writes, 'read')} and ${counted(first.writes, 'write')}${times} in ${seconds} s`,
    '',
    ...(second ? rowsBySize(results, first) : rowsByOutcome(first)),
    ...(first.nodes > 1 ? [WHY_MORE_LOCAL_HITS] : []),
    ...first.notes,
  ].join('\n');
}

const WHY_MORE_LOCAL_HITS =
  'Separate LRUs can have more local hits: each copies every hot key, even stale. Covey uses that room for more keys.';

function percent(count: number, { requests, writes }: Result): string {
  return `${((100 * count) / (requests - writes || 1)).toFixed(1)}%`;
}

function rowsBySize(results: readonly Result[], { nodes }: Result): string[] {
  const table = [
    ['', ...Array(4).fill('Covey'), ...Array(3).fill('Separate'), 'Pooled'],
    ['Entries', 'loads', 'local hits', 'peer hits', 'stale', 'loads', 'local hits', 'stale', 'loads'],
    ...results.map((result) => [
      ...[result.entries, result.loads].map(formatCount),
      ...[result.localHits, result.peerHits].map((count) => percent(count, result)),
      ...[result.staleReads, result.separateLrus.loads].map(formatCount),
      percent(result.separateLrus.localHits, result),
      ...[result.separateLrus.staleReads, result.pooledLruLoads].map(formatCount),
    ]),
  ];
  return [
    ...aligned(table),
    '',
    `Entries are for each node. Separate: ${counted(nodes, 'LRU')} of that size. Pooled: one LRU of all their entries.`,
  ];
}

function rowsByOutcome(result: Result): string[] {
  const { nodes, entries, separateLrus } = result;
  const cell = (count: number): string => `${formatCount(count)} ${percent(count, result).padStart(6)}`;
  const row = (label: string, field: keyof Counts, latency: Latency): string[] => [
    label,
    cell(result[field]),
    cell(separateLrus[field]),
    ...(latency ? [latency.p50, latency.p99].map((ms) => `${ms.toFixed(3)} ms`) : []),
  ];
  const table = [
    ['', 'Covey', separateLabel(nodes), 'Covey p50', 'Covey p99'],
    row('Local hits', 'localHits', result.latencyMs.localHits),
    row('Peer hits', 'peerHits', result.latencyMs.peerHits),
    row('Loads', 'loads', result.latencyMs.loads),
    row('Stale reads', 'staleReads', null),
  ];
  return [
    ...aligned(table),
    '',
    `One LRU of all ${formatCount(nodes * entries)} entries would load ${formatCount(result.pooledLruLoads)} times.`,
  ];
}

function aligned(table: string[][]): string[] {
  const width = (column: number): number => Math.max(...table.map((row) => row[column]?.length ?? 0));
  return table.map((row) =>
    row.map((text, i) => (i === 0 ? text.padEnd(width(i)) : text.padStart(width(i)))).join('   '),
  );
}
