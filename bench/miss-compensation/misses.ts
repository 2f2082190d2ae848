import { freePort } from '../../test/support/servers.js';
import { plotLines } from '../plot.js';
import { median, printTable } from '../table.js';
import { startRole } from './processes.js';
import { ROUND_TRIP_MS, slowLink } from './slow-link.js';

export interface MissSettings {
  readonly sizesKb: readonly number[];
  readonly rounds: number;
  readonly megabits: number;
}

export interface MissTimes {
  readonly sizeKb: number;
  readonly connectedMs: number[];
  readonly compensatedMs: number[];
}

type MissResult = MissSettings & { readonly times: readonly MissTimes[] };

/** The paper's table 3: a miss through the session server, divided by a miss while connected. */
const PAPER_RATIOS = new Map([
  [16, 2500 / 54],
  [180, 3100 / 310],
  [590, 3200 / 940],
  [1393, 6600 / 2100],
]);

export async function measureMisses(settings: MissSettings): Promise<MissResult> {
  const place = async () => {
    const port = await freePort();
    return { port, ...(await slowLink(port, settings.megabits)) };
  };
  using originAt = await place();
  using bystanderAt = await place();
  using holderAt = await place();
  using askerAt = await place();
  const shared = { ...settings, url: `http://${originAt.address}/`, sessionServer: bystanderAt.address };

  await using origin = startRole('origin', { ...shared, ...originAt });
  await using bystander = startRole('bystander', { ...shared, ...bystanderAt });
  await Promise.all([origin.result(), bystander.result()]);
  await using holder = startRole('holder', { ...shared, ...holderAt });
  await holder.result();
  await using asker = startRole('asker', { ...shared, ...askerAt });
  return { ...settings, times: await asker.result() };
}

export function printMisses({ megabits, rounds, times }: MissResult): void {
  printTable(
    `A miss over a ${ROUND_TRIP_MS} ms round trip, ${rateOf(megabits)}: medians of ${rounds}`,
    ['KB', 'connected ms', 'compensated ms', 'target ms', 'met', 'ratio', "paper's ratio"],
    times.map(({ sizeKb, connectedMs, compensatedMs }) => {
      const [connected, compensated] = [median(connectedMs), median(compensatedMs)];
      const target = 1.5 * connected + ROUND_TRIP_MS;
      const met = compensated <= target ? 'yes' : 'NO';
      return [sizeKb, connected, compensated, target, met, compensated / connected, PAPER_RATIOS.get(sizeKb) ?? ''];
    }),
  );
}

export function plotMisses(results: readonly MissResult[]): Promise<void> {
  const series = results.map(({ megabits, times }) => ({
    name: `Covey, ${rateOf(megabits)}`,
    points: times.map((each) => [each.sizeKb, median(each.compensatedMs) / median(each.connectedMs)] as const),
  }));
  return plotLines({
    file: 'docs/plots/miss-compensation.svg',
    title: 'The cost of a compensated miss',
    xLabel: 'File size (KB)',
    yLabel: 'Times a connected miss',
    xScale: 'log',
    yScale: 'log',
    series: [{ name: 'The paper', points: [...PAPER_RATIOS] }, ...series],
  });
}

function rateOf(megabits: number): string {
  return Number.isFinite(megabits) ? `${megabits} Mbit/s` : 'no rate limit';
}
