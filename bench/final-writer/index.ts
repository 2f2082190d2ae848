import { plotLines } from '../plot.js';
import { printTable } from '../table.js';
import { afs } from './afs.js';
import { pathLock } from './path-lock.js';
import { finalWriter } from './shipped.js';
import { sprite } from './sprite.js';
import { emptyTally, measure, type Setup, type System, type Tally, totalOf } from './world.js';

export interface Scale extends Pick<Setup, 'clientsPerSite' | 'warmUpTicks' | 'ticks'> {
  readonly seeds: number;
  readonly readRatios: readonly number[];
  readonly plots: string;
}

const PAPER: Scale = {
  clientsPerSite: 10,
  warmUpTicks: 3000,
  ticks: 10_000,
  seeds: 3,
  readRatios: [0.5, 0.7, 0.9, 0.95, 0.99],
  plots: 'docs/plots',
};

const PARTS: Record<string, (scale: Scale) => Promise<void>> = { paper, serial, sites };

/** `npm run bench -- final-writer [paper] [serial] [sites]`. All runs are in virtual time. */
export async function run(args: string[], scale: Scale = PAPER): Promise<void> {
  const names = args.length > 0 ? args : Object.keys(PARTS);
  const unknown = names.find((name) => !Object.hasOwn(PARTS, name));
  if (unknown !== undefined) throw new Error(`There is no part "${unknown}". Choose from: ${Object.keys(PARTS)}.`);
  for (const name of names) await PARTS[name]?.(scale);
}

async function paper(scale: Scale): Promise<void> {
  const systems = { FinalWriter: finalWriter('latest-close'), AFS: afs, Sprite: sprite };
  for (const locality of [0.8, 0.4]) {
    const rows = await sweep(systems, scale, locality);
    const where = `locality ${locality * 100}%`;
    printTable(
      `Accesses, ${where}`,
      ['read ratio', 'FinalWriter', 'superseded', 'AFS', 'Sprite', '× AFS', 'target', 'site shares', 'AFS shares'],
      rows.map(({ readRatio, FinalWriter, AFS, Sprite }) => {
        const gain = totalOf(FinalWriter) / totalOf(AFS);
        const counts = [totalOf(FinalWriter), FinalWriter.superseded, totalOf(AFS), totalOf(Sprite)].map(Math.round);
        return [`${readRatio}`, ...counts, gain, verdict('≥ 2', gain >= 2), shares(FinalWriter), shares(AFS)];
      }),
    );
    printTable(
      `Protocol messages per access, ${where}`,
      ['read ratio', 'wide', 'AFS wide', 'Sprite wide', '× AFS', 'target', 'local', 'AFS local', 'Sprite local'],
      rows.map(({ readRatio, FinalWriter, AFS, Sprite }) => {
        const each = (key: Counter): string[] => [FinalWriter, AFS, Sprite].map((t) => per(t, key).toFixed(3));
        const share = per(FinalWriter, 'wideMessages') / per(AFS, 'wideMessages');
        return [
          `${readRatio}`,
          ...each('wideMessages'),
          share,
          verdict('≤ 0.35', share <= 0.35),
          ...each('localMessages'),
        ];
      }),
    );
    printTable(
      `Frames per access, ${where}. The link's own are acknowledgements, handshakes, pings and leases`,
      ['read ratio', 'all wide', "link's own, wide", "link's own, local"],
      rows.map(({ readRatio, FinalWriter }) => [
        `${readRatio}`,
        ...(['wideFrames', 'wideLinkFrames', 'localLinkFrames'] as const).map((key) =>
          per(FinalWriter, key).toFixed(3),
        ),
      ]),
    );
    const file = `${scale.plots}/final-writer-${locality * 100}`;
    await plot(`${file}-accesses.svg`, `Accesses, ${where}`, 'accesses', rows, totalOf);
    const wide = (tally: Tally): number => per(tally, 'wideMessages');
    await plot(`${file}-messages.svg`, `Wide-area messages, ${where}`, 'messages per access', rows, wide);
  }
}

async function serial(scale: Scale): Promise<void> {
  const systems = { serial: finalWriter('serial'), 'fixed lock': pathLock('fixed'), 'moving lock': pathLock('moving') };
  const rows = await sweep(systems, scale, 0.4);
  const line = (label: string, chosen: typeof rows): (string | number)[] => {
    const sum = (pick: (row: (typeof rows)[number]) => number): number => chosen.reduce((n, row) => n + pick(row), 0);
    const ours = sum((row) => totalOf(row.serial));
    const against = (name: 'fixed lock' | 'moving lock'): (string | number)[] => {
      const theirs = sum((row) => totalOf(row[name]));
      return [Math.round(theirs), ours / theirs, verdict('≥ 1.5', ours >= 1.5 * theirs)];
    };
    const superseded = Math.round(sum((row) => row.serial.superseded));
    return [label, Math.round(ours), superseded, ...against('fixed lock'), ...against('moving lock')];
  };
  printTable(
    'Accesses under serial and under the path lock, locality 40%',
    ['read ratio', 'serial', 'superseded', 'fixed lock', '×', 'target', 'moving lock', '×', 'target'],
    [...rows.map((row) => line(`${row.readRatio}`, [row])), line('all', rows)],
  );
  printTable(
    'How the two sites share those accesses',
    ['read ratio', ...Object.keys(systems)],
    rows.map((row) => [`${row.readRatio}`, shares(row.serial), shares(row['fixed lock']), shares(row['moving lock'])]),
  );
  await plot(`${scale.plots}/final-writer-serial.svg`, 'Ordered closes, locality 40%', 'accesses', rows, totalOf);
}

async function sites(scale: Scale): Promise<void> {
  const rows: (string | number)[][] = [];
  for (const count of [2, 5, 10]) {
    const setup = { sites: count, locality: 0.8, readRatio: 0.9 };
    const ours = await average(finalWriter('latest-close'), setup, scale);
    const theirs = await average(afs, setup, scale);
    const evenness = Math.min(...ours.accesses) / Math.max(...ours.accesses);
    const accesses = [Math.round(totalOf(ours)), Math.round(totalOf(theirs)), totalOf(ours) / totalOf(theirs)];
    rows.push([count, ...accesses, per(ours, 'wideMessages'), per(theirs, 'wideMessages'), evenness]);
  }
  const header = ['sites', 'FinalWriter', 'AFS', '× AFS', 'wide per access', 'AFS wide', 'least ÷ most served site'];
  printTable('More sites, locality 80%, read ratio 0.9', header, rows);
}

type Counter = Exclude<keyof Tally, 'accesses'>;
type Row<Name extends string> = Record<Name, Tally> & { readRatio: number };

async function sweep<Name extends string>(systems: Record<Name, System>, scale: Scale, locality: number) {
  const rows: Row<Name>[] = [];
  for (const readRatio of scale.readRatios) {
    const tallies = {} as Record<Name, Tally>;
    for (const name of Object.keys(systems) as Name[]) {
      tallies[name] = await average(systems[name], { sites: 2, locality, readRatio }, scale);
    }
    rows.push({ ...tallies, readRatio });
  }
  return rows;
}

async function average(system: System, setup: Omit<Setup, keyof Scale | 'seed'>, scale: Scale): Promise<Tally> {
  const mean = emptyTally(setup.sites);
  for (let seed = 1; seed <= scale.seeds; seed++) {
    const { accesses, ...counters } = await measure(system, { ...scale, ...setup, seed });
    mean.accesses = mean.accesses.map((sum, site) => sum + (accesses[site] ?? 0) / scale.seeds);
    for (const key of Object.keys(counters) as Counter[]) mean[key] += counters[key] / scale.seeds;
  }
  return mean;
}

function plot<Name extends string>(
  file: string,
  title: string,
  yLabel: string,
  rows: Row<Name>[],
  y: (t: Tally) => number,
) {
  const names = Object.keys(rows[0] ?? {}).filter((key) => key !== 'readRatio') as Name[];
  const series = names.map((name) => ({ name, points: rows.map((row) => [row.readRatio, y(row[name])] as const) }));
  return plotLines({ file, title, xLabel: 'read ratio', yLabel, series });
}

function per(tally: Tally, key: Counter): number {
  return tally[key] / totalOf(tally);
}

function shares(tally: Tally): string {
  return tally.accesses.map((count) => Math.round((100 * count) / totalOf(tally))).join(' : ');
}

function verdict(target: string, met: boolean): string {
  return `${target}: ${met ? 'met' : 'MISSED'}`;
}
