import { inTurn, verdict } from '../setup.js';
import { median, printTable } from '../table.js';
import { startTeam } from './team.js';
import { HOST_FLEET, type Name, PLAIN_REDIS, type Sizes } from './terms.js';

const NAMES = ['Covey', HOST_FLEET, ...PLAIN_REDIS] as const;

export async function remoteHit(redisPort: number, { rounds, samples }: Sizes): Promise<void> {
  const ways = [
    { inFlight: 1, count: samples },
    { inFlight: 100, count: 5 * samples },
  ];
  // No key is read twice, and there is room for them all.
  const maxEntries = 2 * (rounds + 1) * ways.reduce((sum, { count }) => sum + count, 0);
  await using team = await startTeam(2, NAMES, redisPort, maxEntries);
  const [holder, reader] = team.workers;
  const timings: { name: Name; inFlight: number; micros: number }[] = [];
  // Round 0 warms up.
  for (let round = 0; round <= rounds; round++) {
    for (const { inFlight, count } of ways.toReversed()) {
      for (const name of inTurn(NAMES, round)) {
        const label = `${round}:${inFlight}`;
        await holder?.call('fill', name, label, count);
        const elapsedMs = await reader?.call('timeRemoteHits', name, label, count, inFlight);
        if (round > 0) timings.push({ name, inFlight, micros: (1000 * (elapsedMs as number)) / count });
      }
    }
  }
  const micros = (name: Name, inFlight: number): number =>
    median(timings.filter((one) => one.name === name && one.inFlight === inFlight).map((one) => one.micros));
  printTable(
    'A hit in another process, over TCP, or with hostFleet over a Unix socket',
    ['Cache', 'One at a time, µs', '100 in flight, reads/s'],
    NAMES.map((name) => [name, micros(name, 1), Math.round(1e6 / micros(name, 100))]),
  );
  const overRedis = (inFlight: number): number =>
    micros('Covey', inFlight) / Math.min(...PLAIN_REDIS.map((name) => micros(name, inFlight)));
  const [time, throughput] = [overRedis(1), 1 / overRedis(100)];
  printTable(
    'Covey over ioredis GET and JSON.parse, at the better of its two settings',
    ['Measure', 'Measured', 'Target', ''],
    [
      ['Time, one at a time', time, 'at most 1.5', verdict(time <= 1.5)],
      ['Throughput, 100 in flight', throughput, 'at least 0.8', verdict(throughput >= 0.8)],
    ],
  );
}
