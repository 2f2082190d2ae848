// Whether the work for each kind of call stays in proportion to how many are pending.
import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Cache, CacheOptions } from '../src/index.js';
import { localFleet, readArguments, verdict } from './setup.js';
import { printTable } from './table.js';

const GROWTH = 10;
/** Work that grows with the square of the calls gives 10. A larger heap alone gives up to about 2. */
const TARGET_RATIO = 3;

interface Call {
  readonly cache: Cache<number>;
  readonly n: number;
  /** Waits until all the calls have been made. */
  readonly slow: () => Promise<number>;
  readonly options: { signal: AbortSignal };
}

interface Kind {
  readonly settings?: CacheOptions<number>;
  call(call: Call): Promise<unknown>;
}

const limited = { maxConcurrentLoads: 2 };
const KINDS: Record<string, Kind> = {
  'getOrSet, one key': { call: ({ cache, slow, options }) => cache.getOrSet('k', slow, options) },
  'getOrSet, one key, own tags': {
    call: ({ cache, n, slow, options }) => cache.getOrSet('k', slow, { ...options, tags: [`t${n}`] }),
  },
  'getOrSet, queued': {
    settings: limited,
    call: ({ cache, n, slow, options }) => cache.getOrSet(`k${n}`, slow, options),
  },
  'getOrSet, nested': {
    settings: limited,
    call: ({ cache, n, slow, options }) => cache.getOrSet(`k${n}`, () => cache.getOrSet(`in${n}`, slow), options),
  },
  'get, batched': {
    settings: { ...limited, loadMany: (keys) => keys.map(() => 1) },
    call: ({ cache, n, options }) => cache.get(`k${n}`, options),
  },
  getEntry: { call: ({ cache, options }) => cache.getEntry('k', options) },
  'set, one key': { call: ({ cache, n, options }) => cache.set('k', n, options) },
  'set, many keys': { call: ({ cache, n, options }) => cache.set(`k${n}`, n, options) },
  'set, written through': { settings: { write() {} }, call: ({ cache, n, options }) => cache.set('k', n, options) },
  'set, written back': {
    settings: { write() {}, writeBackMs: 10 },
    call: ({ cache, n, options }) => cache.set(`k${n % 10}`, n, options),
  },
  invalidate: { call: ({ cache, options }) => cache.invalidate('k', options) },
  update: { call: ({ cache, slow, options }) => cache.update('k', slow, options) },
  lock: { call: ({ cache, slow, options }) => cache.lock('k', slow, options) },
  deleteByTag: { call: ({ cache, n, options }) => cache.deleteByTag(`t${n}`, options) },
  clear: { call: ({ cache, options }) => cache.clear(options) },
  'loads and deleteByTag': {
    call: ({ cache, n, slow, options }) =>
      n % 2 ? cache.deleteByTag(`t${n}`, options) : cache.getOrSet(`k${n}`, slow, { ...options, tags: ['rows'] }),
  },
  watch: {
    call: ({ cache, n, options }) => cache.watch(`k${n % 10}`, () => undefined, options).then((stop) => stop()),
  },
  locate: { call: ({ cache, n, options }) => cache.locate(`k${n}`, options) },
};

/** Processor time for each call, from the first call to the end of the last. With `giveUp`, all abort, newest first. */
async function microsPerCall({ settings = {}, call }: Kind, count: number, giveUp: boolean): Promise<number> {
  const fleet = await localFleet(2, { leaseMs: 600_000, ...settings });
  await Promise.all(fleet.map((cache, index) => cache.set(`held${index}`, 1)));
  let open = (): void => undefined;
  const gate = new Promise<number>((resolve) => {
    open = () => resolve(1);
  });
  const controllers = Array.from({ length: count }, () => new AbortController());
  const reason = new Error('gave up');
  const start = process.cpuUsage();
  const calls = controllers.map(({ signal }, n) =>
    call({ cache: fleet[(n >> 1) % 2] as Cache<number>, n, slow: () => gate, options: { signal } }),
  );
  const settled = Promise.allSettled(calls);
  if (giveUp) for (const controller of controllers.reverse()) controller.abort(reason);
  await nextTurn();
  open();
  await settled;
  const { user, system } = process.cpuUsage(start);
  await Promise.all(fleet.map((cache) => cache.close()));
  return (user + system) / count;
}

export async function run(args: string[]): Promise<void> {
  const { calls } = readArguments(args, [], { calls: 2000 }).sizes;
  const rows = [];
  for (const [name, kind] of Object.entries(KINDS)) {
    for (const giveUp of [false, true]) {
      // The first run compiles the code.
      await microsPerCall(kind, calls, giveUp);
      const few = await microsPerCall(kind, calls, giveUp);
      const many = await microsPerCall(kind, GROWTH * calls, giveUp);
      rows.push([name, giveUp ? 'give up' : 'wait', few, many, many / few, verdict(many / few <= TARGET_RATIO)]);
    }
  }
  const header = [
    'Call',
    'Callers',
    `${calls} pending`,
    `${GROWTH * calls} pending`,
    'Ratio',
    `At most ${TARGET_RATIO}`,
  ];
  printTable('Microseconds of processor time for each call, on two nodes in one process', header, rows);
}
