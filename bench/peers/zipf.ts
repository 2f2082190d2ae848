import { isDeepStrictEqual } from 'node:util';
import { plotLines } from '../plot.js';
import { verdict } from '../setup.js';
import { printTable } from '../table.js';
import { compareMix } from './mixes.js';
import { startTeam } from './team.js';
import { DEFAULT_SIZES, DISTRIBUTED, NAMES, type Name, type Sizes } from './terms.js';

const READ_PERCENTS = [99, 90, 50];
const TARGET = { percent: 99, ratio: 2 };
/** With the default sizes, this many reads for each entry bring in about as many keys as a process has room for. */
const WARM_UP_READS_PER_ENTRY = 3;

export async function zipf(redisPort: number, sizes: Sizes): Promise<void> {
  const { keys, entries, rounds, 'round-ms': durationMs } = sizes;
  await using team = await startTeam(4, NAMES, redisPort, entries);
  for (const name of NAMES) {
    await team.mix(name, { keys, readShare: TARGET.percent / 100, operations: WARM_UP_READS_PER_ENTRY * entries });
  }
  const results: { percent: number; perSecond: (name: Name) => number }[] = [];
  for (const percent of READ_PERCENTS) {
    const title = `Four processes of ${entries} entries, Zipf 0.99 over ${keys} keys, ${percent}% reads`;
    results.push({
      percent,
      perSecond: await compareMix(team, title, { keys, readShare: percent / 100, durationMs }, rounds),
    });
  }
  printTable(
    'Covey over the best of the three distributed caches',
    ['Reads', 'The best', 'Measured', 'Target', ''],
    results.map(({ percent, perSecond }) => {
      const best = DISTRIBUTED.reduce((a, b) => (perSecond(b) > perSecond(a) ? b : a));
      const ratio = perSecond('Covey') / perSecond(best);
      const target =
        percent === TARGET.percent ? [`at least ${TARGET.ratio}`, verdict(ratio >= TARGET.ratio)] : ['', ''];
      return [`${percent}%`, best, ratio, ...target];
    }),
  );
  // The manual's plot is of the stated experiment, so a run of another size must not replace it.
  const standard = isDeepStrictEqual(sizes, DEFAULT_SIZES) && process.env.COVEY_BENCH !== 'sources';
  await plotLines({
    file: `${standard ? 'docs/plots' : 'temp'}/peers-zipf.svg`,
    title: 'Four processes under a Zipf load',
    xLabel: 'Writes, % of operations',
    yLabel: 'Operations per second',
    yScale: 'log',
    series: NAMES.map((name) => ({
      name,
      points: results.map(({ percent, perSecond }) => [100 - percent, perSecond(name)]),
    })),
  });
}
