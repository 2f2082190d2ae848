import { isDeepStrictEqual } from 'node:util';
import { plotLines } from '../plot.js';
import { printTable } from '../table.js';
import { compareMix } from './mixes.js';
import { startTeam } from './team.js';
import { DEFAULT_SIZES, EQUAL_MEMORY, NAMES, type Name, type Sizes } from './terms.js';

/** With the default sizes, this many calls for each entry fill every process. */
const WARM_UP_CALLS_PER_ENTRY = 25;
const LINES_IN_2_KB = 20;

interface Result {
  readonly percent: number;
  perSecond(name: Name): number;
}

/** Warms the caches, and then runs each share of reads. */
async function measure(
  redisPort: number,
  sizes: Sizes,
  names: readonly Name[],
  percents: readonly number[],
  lines: number,
): Promise<Result[]> {
  const { keys, entries, rounds, 'round-ms': durationMs } = sizes;
  await using team = await startTeam(4, names, redisPort, entries, keys);
  for (const name of names)
    await team.mix(name, { keys, lines, readShare: 0.99, operations: WARM_UP_CALLS_PER_ENTRY * entries });
  const results: Result[] = [];
  for (const percent of percents) {
    const title = `Four processes of ${entries} entries, Zipf 0.99 over ${keys} keys, ${percent}% reads`;
    results.push({
      percent,
      perSecond: await compareMix(team, title, { keys, lines, readShare: percent / 100, durationMs }, rounds),
    });
  }
  printTable(
    "Covey's rate over node-redis's",
    ['Reads', 'With equal memory', 'With only the memory of the processes'],
    results.map(({ percent, perSecond }) => [
      `${percent}%`,
      perSecond(EQUAL_MEMORY) / perSecond('node-redis'),
      perSecond('Covey') / perSecond('node-redis'),
    ]),
  );
  return results;
}

/** Values of 2 KB, beside the two fastest of the other shared caches. */
export async function largeValues(redisPort: number, sizes: Sizes): Promise<void> {
  await measure(redisPort, sizes, [EQUAL_MEMORY, 'Covey', 'node-redis', 'ioredis, pipelined'], [99], LINES_IN_2_KB);
}

export async function zipf(redisPort: number, sizes: Sizes): Promise<void> {
  const names = [EQUAL_MEMORY, ...NAMES] as const;
  const results = await measure(redisPort, sizes, names, [99, 90, 50], 0);
  // The manual's plot is of the stated experiment, so a run of another size must not replace it.
  const standard = isDeepStrictEqual(sizes, DEFAULT_SIZES) && process.env.COVEY_BENCH !== 'sources';
  await plotLines({
    file: `${standard ? 'docs/plots' : 'temp'}/peers-zipf.svg`,
    title: 'Four processes under a Zipf load',
    xLabel: 'Writes, % of operations',
    yLabel: 'Operations per second',
    yScale: 'log',
    series: names.map((name) => ({
      name,
      points: results.map(({ percent, perSecond }) => [100 - percent, perSecond(name)]),
    })),
  });
}
