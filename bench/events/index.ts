// What callers feel when a fleet starts, loses a member, is deployed again and loses its engine.
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { plotLines, type Series } from '../plot.js';
import { printTable } from '../table.js';
import { type Call, LiveFleet } from './fleet.js';

const SECOND_MS = 1000;
/** Traffic goes on for this long after each event, which counts as part of it. */
const RECOVERY_MS = 20_000;

interface Event {
  readonly name: string;
  happen(fleet: LiveFleet, nodes: number): Promise<void> | void;
}

async function replaceAll(fleet: LiveFleet, nodes: number, end: 'stop' | 'kill'): Promise<void> {
  for (let n = 0; n < nodes; n++) {
    fleet[end]();
    fleet.start();
    await fleet.traffic(4000);
  }
}

const EVENTS: readonly Event[] = [
  {
    name: 'The first start',
    happen(fleet, nodes) {
      for (let n = 0; n < nodes; n++) fleet.start();
    },
  },
  { name: 'Nothing', happen: () => undefined },
  { name: 'One joins', happen: (fleet) => fleet.start() },
  { name: 'One is killed', happen: (fleet) => fleet.kill() },
  { name: 'A rolling deploy', happen: (fleet, nodes) => replaceAll(fleet, nodes, 'stop') },
  { name: 'The same, by kill -9', happen: (fleet, nodes) => replaceAll(fleet, nodes, 'kill') },
  {
    name: 'The engine is down for 40 s',
    async happen(fleet) {
      fleet.engineDown = true;
      await fleet.traffic(40_000);
      fleet.engineDown = false;
    },
  },
];

const timesOf = (calls: readonly Call[], write: boolean): number[] =>
  calls.flatMap((call) => (call.write === write ? (call.ms ?? []) : [])).sort((a, b) => a - b);

function rowFor(fleet: LiveFleet, from: number, to: number): number[] {
  const within = (time: number): boolean => time >= from && time < to;
  const calls = fleet.calls.filter(({ at }) => within(at));
  const [reads, writes] = [timesOf(calls, false), timesOf(calls, true)];
  return [
    Math.round(reads[Math.floor(0.99 * reads.length)] ?? 0),
    Math.round(reads.at(-1) ?? 0),
    Math.round(writes.at(-1) ?? 0),
    calls.filter(({ failed }) => failed).length,
    calls.filter(({ stale }) => stale).length,
    (100 * fleet.loads.filter(within).length) / calls.length,
    fleet.swaps.filter(within).length,
  ];
}

/** A point for each second. */
function seriesOf(fleet: LiveFleet, name: string, measure: (calls: Call[], loads: number) => number): Series {
  const seconds = Array.from({ length: Math.floor((fleet.calls.at(-1)?.at ?? 0) / SECOND_MS) }, () => ({
    calls: [] as Call[],
    loads: 0,
  }));
  for (const call of fleet.calls) seconds[Math.floor(call.at / SECOND_MS)]?.calls.push(call);
  for (const time of fleet.loads) {
    const second = seconds[Math.floor(time / SECOND_MS)];
    if (second) second.loads++;
  }
  return { name, points: seconds.map(({ calls, loads }, second) => [second, measure(calls, loads)]) };
}

export async function run(args: string[]): Promise<void> {
  const options = {
    nodes: { type: 'string', default: '8' },
    plots: { type: 'string', default: 'docs/plots' },
  } as const;
  const { values } = parseArgs({ args, options });
  const nodes = Number(values.nodes);
  for (const engineGraceMs of [0, 120_000]) {
    const fleet = new LiveFleet({ engineGraceMs });
    const marks: { x: number; label: string }[] = [];
    const ends: number[] = [];
    for (const { name, happen } of EVENTS) {
      marks.push({ x: fleet.simulation.now / SECOND_MS, label: name });
      await happen(fleet, nodes);
      await fleet.traffic(RECOVERY_MS);
      ends.push(fleet.simulation.now);
    }
    await fleet.simulation.run(RECOVERY_MS);
    printTable(
      `${nodes} simulated nodes, 400 calls a second, engineGraceMs ${engineGraceMs}`,
      [
        'Event',
        'Read p99, ms',
        'Slowest read',
        'Slowest write',
        'Failed',
        'Stale',
        'Loads per 100 calls',
        'Engine writes',
      ],
      EVENTS.map(({ name }, index) => [name, ...rowFor(fleet, ends[index - 1] ?? 0, ends[index] as number)]),
    );
    // A logarithmic axis has no zero.
    const slowest = (write: boolean) => (calls: Call[]) => Math.max(1, timesOf(calls, write).at(-1) ?? 0);
    await plotLines({
      file: join(values.plots, `events${engineGraceMs ? '-grace' : ''}.svg`),
      title: `Each second of a fleet's life${engineGraceMs ? ', with engineGraceMs' : ''}`,
      xLabel: 'Seconds',
      yLabel: 'Milliseconds, or loads',
      yScale: 'log',
      marks,
      series: [
        seriesOf(fleet, 'Slowest write, ms', slowest(true)),
        seriesOf(fleet, 'Slowest read, ms', slowest(false)),
        seriesOf(fleet, 'Loads', (_calls, loads) => Math.max(1, loads)),
      ],
    });
  }
}
