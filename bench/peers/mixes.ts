import { inTurn } from '../setup.js';
import { median, printTable } from '../table.js';
import type { Outcome, Team } from './team.js';
import type { Name } from './terms.js';
import type { Mix } from './worker.js';

/** Runs a mix on every cache in turn, prints speed, latency, loads and stale reads, and returns the operations per second. */
export async function compareMix(team: Team, title: string, mix: Mix, rounds: number): Promise<(name: Name) => number> {
  const outcomes: (Outcome & { name: Name })[] = [];
  for (let round = 0; round < rounds; round++) {
    for (const name of inTurn(team.names, round)) outcomes.push({ name, ...(await team.mix(name, mix)) });
  }
  const all = (name: Name, field: keyof Outcome): number[] =>
    outcomes.filter((outcome) => outcome.name === name).map((outcome) => outcome[field]);
  const sum = (name: Name, field: keyof Outcome): number => all(name, field).reduce((a, b) => a + b);
  const perSecond = (name: Name): number => Math.round(median(all(name, 'perSecond')));
  printTable(
    title,
    [
      'Cache',
      'Operations/s',
      'Slowest round',
      'Fastest round',
      'p99, ms',
      'Loads per 1,000 reads',
      'Stale reads',
      'Stale, %',
    ],
    team.names.map((name) => [
      name,
      perSecond(name),
      Math.round(Math.min(...all(name, 'perSecond'))),
      Math.round(Math.max(...all(name, 'perSecond'))),
      median(all(name, 'p99Ms')),
      ((1000 * sum(name, 'loads')) / sum(name, 'reads')).toFixed(1),
      sum(name, 'stale'),
      ((100 * sum(name, 'stale')) / sum(name, 'reads')).toFixed(2),
    ]),
  );
  return perSecond;
}
