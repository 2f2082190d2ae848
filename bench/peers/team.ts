import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { type Program, startProgram } from '../../test/support/programs.js';
import { until } from '../setup.js';
import { Judge, machineTime } from './history.js';
import type { Name } from './terms.js';
import type { Mix, Worker } from './worker.js';

/** Time for every process to get its order, so that all start together. */
const HEAD_START_MS = 30;

export interface Outcome {
  readonly perSecond: number;
  readonly operations: number;
  readonly reads: number;
  readonly loads: number;
  readonly stale: number;
  /** The 99th percentile of the time of a call, in the process where that is highest. */
  readonly p99Ms: number;
}

export interface Team extends AsyncDisposable {
  readonly names: readonly Name[];
  readonly workers: readonly Program<Worker>[];
  mix(name: Name, mix: Mix): Promise<Outcome>;
}

/** Starts processes that each have an instance of the named caches. */
export async function startTeam(
  size: number,
  names: readonly Name[],
  redisPort: number,
  maxEntries: number,
  keys?: number,
): Promise<Team> {
  const start = () => startProgram<Worker>(new URL('./worker.ts', import.meta.url));
  const workers = await Promise.all(Array.from({ length: size }, start));
  const folder = await mkdtemp(join(tmpdir(), 'covey-bench-'));
  const stop = async (): Promise<void> => {
    await Promise.all(workers.map((worker) => worker.kill()));
    await rm(folder, { recursive: true });
  };
  try {
    const peers = await Promise.all(workers.map(({ call }) => call('id')));
    for (const name of names) {
      await writeFile(join(folder, name), '');
      await Promise.all(
        workers.map(({ call }) => call('open', name, { redisPort, maxEntries, keys, peers }, join(folder, name))),
      );
      if (name !== 'lru-cache') await checkWiring(workers, name);
    }
  } catch (error) {
    await stop();
    throw error;
  }
  const judges = new Map<Name, Judge>();
  return {
    names,
    workers,
    async mix(name, mix) {
      const startAt = machineTime() + HEAD_START_MS;
      const runs = await Promise.all(workers.map(({ call }) => call('mix', name, mix, startAt)));
      const histories = await Promise.all(workers.map(({ call }) => call('history')));
      const [reads, writes] = [histories.map(({ reads }) => reads), histories.map(({ writes }) => writes)];
      const judge = judges.get(name) ?? new Judge();
      judges.set(name, judge);
      const count = (logs: number[][]): number => logs.reduce((sum, log) => sum + log.length / 3, 0);
      const operations = count(reads) + count(writes);
      const elapsedMs = Math.max(...runs.map((run) => run.endedAt)) - Math.min(...runs.map((run) => run.startedAt));
      return {
        perSecond: (1000 * operations) / elapsedMs,
        operations,
        reads: count(reads),
        loads: runs.reduce((sum, { loads }) => sum + loads, 0),
        p99Ms: Math.max(...histories.map(({ p99Ms }) => p99Ms)),
        stale: judge.countStale(reads, writes),
      };
    },
    [Symbol.asyncDispose]: stop,
  };
}

/** A cache whose bus was wired wrongly, or is not yet connected, would look worse than it is. */
async function checkWiring(workers: readonly Program<Worker>[], name: Name): Promise<void> {
  let version = 0;
  const readAll = (source: number) => Promise.all(workers.map(({ call }) => call('read', name, 'wiring', source)));
  await until(`a write of ${name} replaces the other processes' copies`, async () => {
    await readAll(version);
    await workers[0]?.call('timeSet', name, 'wiring', ++version);
    await delay(20);
    return (await readAll(-1)).every((seen) => seen === version);
  });
}
