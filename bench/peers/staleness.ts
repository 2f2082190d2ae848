import { setTimeout as delay } from 'node:timers/promises';
import { tcpTransport } from '../built.js';
import { inLanes, until, verdict } from '../setup.js';
import { printTable } from '../table.js';
import { type Cable, layCable } from './cable.js';
import { contenders, type Instance } from './contenders.js';
import { keyOf, NAMES, type Name, rowAt, type Sizes } from './terms.js';

/** Long enough for any message on loopback to have arrived. */
const SETTLE_MS = 100;
const OUTAGE_MS = 200;
const CALLERS = 25;
const [OLD, NEW] = [1, 2];

/** Four instances of one cache. `a` writes and `b` reads. */
interface Trial {
  readonly name: Name;
  readonly all: readonly Instance[];
  readonly a: Instance;
  readonly b: Instance;
  /** The network of `b`, in the one case that needs to unplug it. */
  readonly cable: Cable;
}

const read = async (instance: Instance, key: string, source: number): Promise<number | undefined> =>
  (await instance.read(key, async () => rowAt(source)))?.version;

export async function staleness(redisPort: number, { samples }: Sizes): Promise<void> {
  const rows: (string | number)[][] = [];
  for (const name of NAMES) {
    const direct = await withTrial(name, redisPort, false, async (trial) => ({
      afterSet: await staleAfterSet(trial, samples),
      overtaken: await overtakenLoads(trial, 50),
      loads: await coldLoads(trial),
    }));
    const afterOutage = await withTrial(name, redisPort, true, (trial) => staleAfterOutage(trial, 10));
    const { afterSet, overtaken, loads } = direct;
    const met = afterSet + overtaken + afterOutage === 0 && loads === 1;
    const judged = name === 'Covey' ? verdict(met) : '';
    rows.push([name, `${afterSet} of ${samples}`, `${overtaken} of 50`, `${afterOutage} of 10`, loads, judged]);
  }
  printTable(
    'Staleness, with four instances in one process',
    [
      'Cache',
      'Stale straight after a set',
      'Load outlives a delete',
      'Stale 1 s after an outage',
      'Loads of a cold key',
      '',
    ],
    [...rows, ['Target for Covey', 0, 0, 0, 1, '']],
  );
}

async function withTrial<T>(
  name: Name,
  redisPort: number,
  cabled: boolean,
  work: (trial: Trial) => Promise<T>,
): Promise<T> {
  const transports = await Promise.all(Array.from({ length: 4 }, () => tcpTransport({})));
  const peers = transports.map(({ id }) => id);
  await using cable = await layCable(redisPort, transports[1] as (typeof transports)[number]);
  const all = await Promise.all(
    transports.map((transport, index) => {
      const network = cabled && index === 1 ? cable : { redisPort, transport };
      return contenders[name]({
        redisPort: network.redisPort,
        transport: network.transport,
        peers,
        maxEntries: 100_000,
      });
    }),
  );
  const [a, b] = all as [Instance, Instance];
  const trial = { name, all, a, b, cable };
  try {
    if (name !== 'lru-cache') await checkWiring(trial, keyOf(name, `wiring:${cabled}`));
    return await work(trial);
  } finally {
    await Promise.all(all.map((instance) => instance.close()));
    await Promise.all(transports.map((transport) => transport.close()));
  }
}

/** A cache whose bus was wired wrongly, or is not yet connected, would look worse than it is. */
async function checkWiring({ name, all, a }: Trial, key: string): Promise<void> {
  let version = 0;
  await until(`a write of ${name} replaces the other instances' copies`, async () => {
    for (const instance of all) await read(instance, key, version);
    await a.set(key, rowAt(++version));
    await delay(SETTLE_MS);
    return (await Promise.all(all.map((instance) => read(instance, key, -1)))).every((seen) => seen === version);
  });
}

async function keysHeldByB({ name, b }: Trial, label: string, count: number): Promise<string[]> {
  const keys = Array.from({ length: count }, (_, index) => keyOf(name, `${label}:${index}`));
  // A cache may drop its own copy when it stores a load, so it takes a second read to be sure of one.
  for (let pass = 0; pass < 2; pass++) {
    await inLanes(count, 50, (index) => read(b, keys[index] as string, OLD));
    await delay(SETTLE_MS / 2);
  }
  return keys;
}

async function countOld(instance: Instance, keys: readonly string[]): Promise<number> {
  const versions = await Promise.all(keys.map((key) => read(instance, key, NEW)));
  return versions.filter((version) => version !== NEW).length;
}

async function staleAfterSet(trial: Trial, count: number): Promise<number> {
  let stale = 0;
  for (const key of await keysHeldByB(trial, 'set', count)) {
    await trial.a.set(key, rowAt(NEW));
    stale += await countOld(trial.b, [key]);
  }
  return stale;
}

/** Each load has read the old value when the source changes, and returns it only after the delete is over. */
async function overtakenLoads({ name, a, b }: Trial, count: number): Promise<number> {
  const keys = Array.from({ length: count }, (_, index) => keyOf(name, `overtaken:${index}`));
  const held: (() => void)[] = [];
  const reads = keys.map((key) => b.read(key, () => new Promise((resolve) => held.push(() => resolve(rowAt(OLD))))));
  await until('every load has started', () => held.length === count);
  await Promise.all(keys.map((key) => a.delete(key)));
  await delay(SETTLE_MS);
  for (const finish of held) finish();
  await Promise.all(reads);
  await delay(SETTLE_MS);
  return countOld(b, keys);
}

async function staleAfterOutage(trial: Trial, count: number): Promise<number> {
  const keys = await keysHeldByB(trial, 'outage', count);
  trial.cable.unplug();
  const writes = keys.map((key) => trial.a.set(key, rowAt(NEW)));
  await Promise.all([...writes, delay(OUTAGE_MS).then(trial.cable.plugIn)]);
  await delay(1000);
  return countOld(trial.b, keys);
}

async function coldLoads({ name, all }: Trial): Promise<number> {
  let loads = 0;
  const load = () => {
    loads++;
    return delay(SETTLE_MS, rowAt(OLD));
  };
  const key = keyOf(name, 'cold');
  await Promise.all(all.flatMap((instance) => Array.from({ length: CALLERS }, () => instance.read(key, load))));
  return loads;
}
