import { startProgram } from '../test/support/programs.js';
import { VALUES, type ValueKind } from './memory/full.js';
import type { Measures } from './memory/measures.js';
import { readArguments, requirePeers, verdict } from './setup.js';
import { printTable } from './table.js';

const MIB = 1024 * 1024;
const TARGET_RATIO = 2.5;
/** Growth within this share of the first reading counts as flat. A leak of one word per operation is many times it. */
const FLAT_WITHIN = 0.1;

/** Each measurement gets a fresh process, so that nothing of an earlier one is in its heap. */
const freshProcess = () => startProgram<Measures>(new URL('./memory/measures.ts', import.meta.url));

export async function run(args: string[]): Promise<void> {
  const defaults = { entries: 1_000_000, operations: 10_000_000, mib: 64 };
  // `churn N` is short for `churn --operations N`.
  const spelled =
    args[0] === 'churn' && /^\d+$/.test(args[1] ?? '') ? ['churn', '--operations', ...args.slice(1)] : args;
  const { chosen, sizes } = readArguments(spelled, ['churn', 'max-bytes'], defaults);
  if (chosen.includes('max-bytes')) await heapPerMaxBytes(sizes.mib);
  else await (chosen.includes('churn') ? churn(sizes.operations) : bookkeeping(sizes.entries));
}

async function heapPerMaxBytes(mib: number): Promise<void> {
  const rows = [];
  for (const kind of Object.keys(VALUES) as ValueKind[]) {
    await using program = await freshProcess();
    const { heap, buffers, entries, charged } = await program.call('full', kind, mib * MIB);
    rows.push([kind, charged / entries, entries, (heap + buffers) / MIB, (heap + buffers) / (mib * MIB)]);
  }
  const header = ['Values', 'Bytes charged for each', 'Entries', 'Heap and array buffers, MiB', 'Over maxBytes'];
  printTable(`A full local cache with a maxBytes of ${mib} MiB`, header, rows);
}

async function bookkeeping(entries: number): Promise<void> {
  requirePeers();
  await using baseline = await freshProcess();
  const lru = await baseline.call('lruCache', entries);
  await baseline.kill();
  const rows = [['lru-cache with ttl', lru.heap, lru.buffers, lru.heap + lru.buffers, '', '', '']];
  for (const nodes of [1, 4]) {
    await using program = await freshProcess();
    const { heap, buffers } = await program.call('covey', entries, nodes);
    const ratio = (heap + buffers) / (lru.heap + lru.buffers);
    const name = nodes === 1 ? 'Covey, a single node' : `Covey, ${nodes} nodes together`;
    rows.push([name, heap, buffers, heap + buffers, ratio, `at most ${TARGET_RATIO}`, verdict(ratio <= TARGET_RATIO)]);
  }
  const header = ['Cache', 'Heap', 'Array buffers', 'Both', 'Over lru-cache', 'Target', ''];
  printTable(`Bytes of bookkeeping per entry, at ${entries.toLocaleString('en-US')} entries`, header, rows);
}

async function churn(operations: number): Promise<void> {
  await using program = await freshProcess();
  const readings = await program.call('churn', operations);
  printTable(
    'Memory of three nodes under key churn, tags and expiry',
    ['Operations', 'Heap, MiB', 'Array buffers, MiB', 'Entries', 'Hits', 'Loads', 'Evictions'],
    readings.map((at) => [
      `${at.operations.toLocaleString('en-US')}`,
      at.heap / MIB,
      at.buffers / MIB,
      at.entries,
      at.hits,
      at.loads,
      at.evictions,
    ]),
  );
  const [first = Number.NaN, ...later] = readings.map(({ heap, buffers }) => heap + buffers);
  const growth = Math.max(...later) / first - 1;
  printTable(
    'After the first reading',
    ['Measure', 'Measured', 'Target', ''],
    [
      [
        'Greatest growth',
        `${(100 * growth).toFixed(1)}%`,
        `at most ${100 * FLAT_WITHIN}%`,
        verdict(growth <= FLAT_WITHIN),
      ],
    ],
  );
}
