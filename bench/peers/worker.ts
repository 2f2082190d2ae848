// One of the measured processes. It has an instance of each cache, and runs one at a time.
import { dirname } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import type { ClosableTransport } from '../../src/index.js';
import { serveParent } from '../../test/support/programs.js';
import { tcpTransport } from '../built.js';
import { inLanes } from '../setup.js';
import { zipfDraws } from '../zipf-draws.js';
import { contenders, type Instance } from './contenders.js';
import { machineTime } from './history.js';
import { Source } from './source.js';
import { keyOf, type Name, type Row, rowAt } from './terms.js';

const LOAD_MS = 1;
const CALLERS = 32;

export interface Mix {
  readonly keys: number;
  readonly readShare: number;
  /** The size of a value: see `rowAt`. */
  readonly lines?: number;
  /** It ends at whichever comes first. */
  readonly durationMs?: number;
  readonly operations?: number;
}

const transport: ClosableTransport = await tcpTransport({});
const caches = new Map<Name, { instance: Instance; source: Source }>();

function cacheNamed(name: Name): { instance: Instance; source: Source } {
  const cache = caches.get(name);
  if (!cache) throw new Error(`${name} is not open.`);
  return cache;
}

const mustNotLoad = (): Promise<Row> => Promise.reject(new Error('a read that had to hit called its loader'));

const handlers = {
  id: () => transport.id,

  async open(
    name: Name,
    wiring: { redisPort: number; maxEntries: number; keys?: number; peers: string[] },
    sourceFile: string,
  ) {
    const source = new Source(sourceFile, wiring.peers.indexOf(transport.id));
    caches.set(name, {
      source,
      instance: await contenders[name]({ ...wiring, transport, folder: dirname(sourceFile) }),
    });
  },

  async read(name: Name, id: string, source: number) {
    return (await cacheNamed(name).instance.read(keyOf(name, id), async () => rowAt(source)))?.version;
  },

  async timeSet(name: Name, id: string, version: number) {
    const { instance } = cacheNamed(name);
    const startedAt = performance.now();
    await instance.set(keyOf(name, id), rowAt(version));
    return performance.now() - startedAt;
  },

  async fill(name: Name, label: string, count: number) {
    const { instance } = cacheNamed(name);
    await inLanes(count, 100, (index) => instance.read(keyOf(name, `${label}:${index}`), async () => rowAt(index)));
  },

  /** Reads once each key that another process has filled. */
  async timeRemoteHits(name: Name, label: string, count: number, inFlight: number) {
    const { instance } = cacheNamed(name);
    const keys = Array.from({ length: count }, (_, index) => keyOf(name, `${label}:${index}`));
    const before = instance.stats?.().peerHits ?? 0;
    const startedAt = performance.now();
    await inLanes(count, inFlight, async (index) => {
      const row = await instance.read(keys[index] as string, mustNotLoad);
      if (row?.version !== index) throw new Error(`${name} gave a wrong value.`);
    });
    const elapsedMs = performance.now() - startedAt;
    const peerHits = instance.stats ? instance.stats().peerHits - before : count;
    if (peerHits !== count) throw new Error(`Only ${peerHits} of ${count} reads were peer hits.`);
    return elapsedMs;
  },

  /** A write changes the source and then deletes the key, which is the one order that is safe with many writers. */
  async mix(
    name: Name,
    { keys, readShare, lines, durationMs = Infinity, operations = Infinity }: Mix,
    startAt: number,
  ) {
    const { instance, source } = cacheNamed(name);
    const draw = zipfDraws(keys, Math.random);
    const reads: number[] = [];
    const writes: number[] = [];
    const timesMs: number[] = [];
    let loads = 0;
    let left = operations;
    const load = (id: number): Promise<Row> => {
      loads++;
      return delay(LOAD_MS, rowAt(source.version(id), lines));
    };
    const caller = async (): Promise<void> => {
      for (let now = machineTime(); now < endAt && left-- > 0; ) {
        const id = draw();
        if (Math.random() < readShare) {
          const row = await instance.read(keyOf(name, id), () => load(id));
          if (!row) throw new Error(`${name} gave no value.`);
          reads.push(id, row.version, now);
        } else {
          const version = source.change(id);
          await instance.delete(keyOf(name, id));
          writes.push(id, version, machineTime());
        }
        const began = now;
        now = machineTime();
        timesMs.push(now - began);
      }
    };
    await delay(Math.max(0, startAt - machineTime()));
    const startedAt = machineTime();
    const endAt = startedAt + durationMs;
    await Promise.all(Array.from({ length: CALLERS }, caller));
    finished = { reads, writes, timesMs };
    return { loads, startedAt, endedAt: machineTime() };
  },

  /** Asked for apart, so that sending it does not slow a process that is still being timed. */
  history() {
    const { reads, writes, timesMs } = finished;
    return { reads, writes, p99Ms: Float64Array.from(timesMs).sort()[Math.floor(0.99 * timesMs.length)] ?? 0 };
  },
};

let finished = { reads: [] as number[], writes: [] as number[], timesMs: [] as number[] };

export type Worker = typeof handlers;
serveParent(handlers);
