import { inTurn } from '../setup.js';
import { median, printTable } from '../table.js';
import { compareMix } from './mixes.js';
import { startTeam } from './team.js';
import { NAMES, type Name, type Sizes } from './terms.js';

export async function hotKey(redisPort: number, sizes: Sizes): Promise<void> {
  const { entries, rounds, samples, 'round-ms': roundMs } = sizes;
  await using team = await startTeam(4, NAMES, redisPort, entries);
  const { workers } = team;
  const timings: { name: Name; micros: number }[] = [];
  // Each write takes five calls to the processes, so there are fewer samples than elsewhere. Round 0 warms up.
  const writesPerRound = Math.ceil(samples / 20);
  let version = 0;
  for (let round = 0; round <= rounds; round++) {
    for (const name of inTurn(NAMES, round)) {
      for (let write = 0; write < writesPerRound; write++) {
        await Promise.all(workers.map(({ call }) => call('read', name, 'hot', version)));
        const ms = await workers[write % workers.length]?.call('timeSet', name, 'hot', ++version);
        if (round > 0) timings.push({ name, micros: 1000 * (ms as number) });
      }
    }
  }
  const sorted = (name: Name): number[] =>
    timings.flatMap((timing) => (timing.name === name ? [timing.micros] : [])).sort((a, b) => a - b);
  printTable(
    'A set of a key that all four processes have just read. Covey alone waits for the other copies to go.',
    ['Cache', 'Median, µs', '95th percentile, µs', "Covey's median over this"],
    NAMES.map((name) => [
      name,
      Math.round(median(sorted(name))),
      Math.round(sorted(name).at(Math.floor(0.95 * sorted(name).length)) as number),
      (median(sorted('Covey')) / median(sorted(name))).toFixed(2),
    ]),
  );
  await compareMix(
    team,
    'Four processes on a single key, 90% reads',
    { keys: 1, readShare: 0.9, durationMs: roundMs / 2 },
    rounds,
  );
}
