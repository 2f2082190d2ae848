import { join } from 'node:path';
import { parseArgs } from 'node:util';
import type { Tuning } from 'covey-cache';
import { plotLines } from '../plot.js';
import { printTable } from '../table.js';
import { Experiment, FIXED, type Measures } from './experiment.js';

const RATES = [10, 50, 90];
const SETTINGS: Readonly<Record<string, Tuning>> = { ...FIXED, adaptive: 'adaptive' };
const WINDOWS_PER_PHASE = 10;

/** For each setting, a measure at each rate or in each window of time. */
type Results = Readonly<Record<string, readonly Measures[]>>;
type Check = readonly [claim: string, target: string, measured: string, met: boolean];

/** Arguments: `--operations N` for each measurement (default 10,000), `--plots FOLDER` (default docs/plots). */
export async function run(args: string[]): Promise<void> {
  const options = {
    operations: { type: 'string', default: '10000' },
    plots: { type: 'string', default: 'docs/plots' },
  } as const;
  const { values } = parseArgs({ args, options });
  const operations = Number(values.operations);
  if (!Number.isInteger(operations) || operations < 100) throw new Error('--operations must be at least 100.');

  const eventual = bySetting(SETTINGS, (tuning) => atEachRate(tuning, 'eventual', operations));
  const strict = bySetting({ '(1,4)': SETTINGS['(1,4)'], '(1,1)': SETTINGS['(1,1)'], adaptive: 'adaptive' }, (tuning) =>
    atEachRate(tuning, 'strict', operations),
  );
  const skewed = bySetting(SETTINGS, (tuning) => withBusyNames(tuning, operations));

  printRates("The paper's experiment, with eventual freshness", eventual);
  printRates('The same with strict freshness', strict);
  printTable(
    'The cost of strict: more packets than with eventual',
    ['Setting', ...RATES.map((rate) => `${rate}% updates`)],
    Object.entries(strict).map(([name, row]) => [
      name,
      ...row.map(({ packets }, i) => change(packets / at(eventual, name, i).packets)),
    ]),
  );
  printTable(
    'Half of all operations are updates, 98% of them to a tenth of the names: packets per operation',
    ['Setting', 'Before those names change', 'First tenth after', 'Second half after'],
    Object.keys(skewed).map((name) => [name, ...PERIODS.map(([, from, to]) => packetsIn(skewed, name, from, to))]),
  );
  printChecks("The paper's findings", findings(eventual));
  printChecks('Targets of adaptive tuning', targets(eventual, skewed));
  await plot(values.plots, eventual, skewed, operations);
}

function bySetting(settings: Record<string, Tuning | undefined>, measure: (tuning: Tuning) => Measures[]): Results {
  return Object.fromEntries(Object.entries(settings).map(([name, tuning]) => [name, tuning ? measure(tuning) : []]));
}

function atEachRate(tuning: Tuning, freshness: 'strict' | 'eventual', operations: number): Measures[] {
  return RATES.map((rate) => {
    const experiment = new Experiment(tuning, freshness);
    experiment.run({ operations: operations / 2, updateShare: rate / 100 });
    return experiment.run({ operations, updateShare: rate / 100 });
  });
}

function withBusyNames(tuning: Tuning, operations: number): Measures[] {
  const experiment = new Experiment(tuning, 'eventual');
  experiment.run({ operations: operations / 2, updateShare: 0.5, busyTenth: 0 });
  return Array.from({ length: 2 * WINDOWS_PER_PHASE }, (_, window) => {
    const busyTenth = window < WINDOWS_PER_PHASE ? 0 : 1;
    return experiment.run({ operations: operations / WINDOWS_PER_PHASE, updateShare: 0.5, busyTenth });
  });
}

const PERIODS = [
  ['before the busy names change', 0, WINDOWS_PER_PHASE],
  ['just after', WINDOWS_PER_PHASE, WINDOWS_PER_PHASE + 1],
  ['once they have changed', 1.5 * WINDOWS_PER_PHASE, 2 * WINDOWS_PER_PHASE],
] as const;

function at(results: Results, name: string, index: number): Measures {
  const measures = results[name]?.[index];
  if (!measures) throw new Error(`${name} was not measured.`);
  return measures;
}

function packetsIn(results: Results, name: string, from: number, to: number): number {
  return (results[name] ?? []).slice(from, to).reduce((sum, { packets }) => sum + packets, 0) / (to - from);
}

function findings(results: Results): Check[] {
  const hops = Object.keys(FIXED).map((name) => at(results, name, 0).hopsPerLookup);
  const [weak, none] = [at(results, '(1,4)', 2).packets, at(results, 'no cache', 2).packets];
  const invalidations = Object.keys(FIXED).map((name) => at(results, name, 1).invalidations);
  const series = (values: number[]): string => values.map((value) => value.toFixed(2)).join(', ');
  const rises = (values: number[]): boolean => values.every((value, i) => value >= (values[i - 1] ?? 0));
  return [
    ['Weaker limits save more hops at 10%', 'rising', series(hops), rises(hops)],
    ['(1,4) sends more packets than no cache at 90%', `above ${none.toFixed(2)}`, weak.toFixed(2), weak > none],
    ['Weaker limits invalidate more at 50%', 'falling', series(invalidations), rises(invalidations.toReversed())],
  ];
}

function targets(eventual: Results, skewed: Results): Check[] {
  const against = (claim: string, limit: number, measure: (name: string) => number): Check => {
    const ratio = measure('adaptive') / Math.min(...Object.keys(FIXED).map(measure));
    return [`${claim}, against the best fixed setting`, `below ${change(limit)}`, change(ratio), ratio < limit];
  };
  return [
    against('Hops at 10%', 1.1, (name) => at(eventual, name, 0).hopsPerLookup),
    ...RATES.map((rate, i) => against(`Packets at ${rate}%`, 1.05, (name) => at(eventual, name, i).packets)),
    ...[PERIODS[0], PERIODS[2]].map(([when, from, to]) =>
      against(`Packets ${when}`, 1, (name) => packetsIn(skewed, name, from, to)),
    ),
  ];
}

function change(ratio: number): string {
  return `${ratio < 1 ? '' : '+'}${(100 * (ratio - 1)).toFixed(1)}%`;
}

function printRates(title: string, results: Results): void {
  const cell = ({ hopsPerLookup, packets, invalidations }: Measures): string =>
    [hopsPerLookup, packets, invalidations].map((value) => value.toFixed(2)).join(' / ');
  printTable(
    `${title}: hops per lookup / packets per operation / of which invalidations`,
    ['Setting', ...RATES.map((rate) => `${rate}% updates`)],
    Object.entries(results).map(([name, row]) => [name, ...row.map(cell)]),
  );
}

function printChecks(title: string, checks: readonly Check[]): void {
  const rows = checks.map(([claim, target, measured, met]) => [claim, target, measured, met ? 'yes' : 'NO']);
  printTable(title, ['Claim', 'Target', 'Measured', 'Met'], rows);
}

async function plot(folder: string, eventual: Results, skewed: Results, operations: number): Promise<void> {
  const seriesOf = (results: Results, measure: keyof Measures, x: (index: number) => number) =>
    Object.entries(results).map(([name, row]) => ({
      name,
      points: row.map((measures, i) => [x(i), measures[measure]] as const),
    }));
  const figures = [
    [10, 'hopsPerLookup', 'Hops per lookup'],
    [11, 'packets', 'Packets per operation'],
    [12, 'invalidations', 'Invalidations per operation'],
  ] as const;
  for (const [figure, measure, yLabel] of figures) {
    await plotLines({
      file: join(folder, `active-node-cache-figure-${figure}.svg`),
      title: `Figure ${figure}: ${yLabel.toLowerCase()}, by (Nacc, Nprop)`,
      xLabel: 'Updates (% of operations)',
      yLabel,
      series: seriesOf(eventual, measure, (i) => RATES[i] ?? 0),
    });
  }
  await plotLines({
    file: join(folder, 'active-node-cache-recovery.svg'),
    title: 'Before and after the often updated names change',
    xLabel: 'Operations since the change',
    yLabel: 'Packets per operation',
    series: seriesOf(skewed, 'packets', (i) => ((i + 1 - WINDOWS_PER_PHASE) * operations) / WINDOWS_PER_PHASE),
  });
}
