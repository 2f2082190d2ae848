// A fleet is upgraded one node at a time, so a cache must work in a fleet of both builds.
import { deepStrictEqual, strictEqual } from 'node:assert';
import { Simulation } from 'covey-cache/testing';
import { loadScenario } from '../fault-scenarios.js';
import { loadBuild } from './entry-points.js';

const FAULT_SEEDS = 300;
const SITE_FAULT_SEEDS = 60;
const KEYS = Array.from({ length: 200 }, (_, n) => `user:${n}`);

/** Over real sockets: the two builds share their loads and entries, and each sees the other's writes at once. */
export async function checkMixedFleetCaches(releaseRoot: string, todayRoot: string): Promise<void> {
  await using stack = new Closer();
  const builds = [await loadBuild(releaseRoot), await loadBuild(todayRoot)].flatMap((build) => [build, build]);
  const transports = await Promise.all(builds.map(async (build) => stack.use(await build.tcpTransport())));
  const peers = transports.map(({ id }) => id);
  const caches = builds.map((build, index) =>
    stack.use(build.createCache<object>({ transport: transports[index], peers, ttlMs: 3_600_000 })),
  );
  const row = (key: string, version: number): object => ({ key, version, at: new Date(version), text: 'é'.repeat(60) });
  await Promise.all(caches.map((cache) => cache.clear()));

  let loads = 0;
  const load = (key: string): object => {
    loads++;
    return row(key, 1);
  };
  for (const [index, key] of KEYS.entries()) {
    const inTurn = caches.map((_, offset) => caches[(index + offset) % caches.length]);
    for (const cache of inTurn) deepStrictEqual(await cache?.getOrSet(key, load), row(key, 1));
    for (const cache of inTurn) deepStrictEqual(cache?.getCached(key), row(key, 1));
    await inTurn.at(-1)?.set(key, row(key, 2));
    for (const cache of inTurn) deepStrictEqual(await cache?.get(key), row(key, 2));
  }
  strictEqual(loads, KEYS.length);
  deepStrictEqual(
    caches.map((cache) => cache.stats().droppedFrames),
    [0, 0, 0, 0],
  );
}

/** A node of the release has one secret. A node of today reaches it, and is reached, with that as either of its two. */
export async function checkSecretsBesideRelease(releaseRoot: string, todayRoot: string): Promise<void> {
  const [release, today] = [await loadBuild(releaseRoot), await loadBuild(todayRoot)];
  for (const secrets of [
    { secret: 'old', secondSecret: 'new' },
    { secret: 'new', secondSecret: 'old' },
  ]) {
    for (const releaseDials of [true, false]) {
      await using stack = new Closer();
      const older = stack.use(await release.tcpTransport({ secret: 'old' }));
      const newer = stack.use(await today.tcpTransport(secrets));
      const [from, to] = releaseDials ? [older, newer] : [newer, older];
      const sender = new Promise((resolve, reject) => {
        to.listen(resolve);
        from.on('problem', reject);
      });
      from.send(to.id, Uint8Array.of(1));
      strictEqual(await sender, from.id);
    }
  }
}

/**
 * A node of the release reads the record of a quiet fleet, and stalls before it can join. No beat has moved meanwhile, yet
 * it must not remove the members, which still act.
 */
export async function checkStalledJoinerOfRelease(releaseRoot: string, todayRoot: string): Promise<void> {
  const [release, today] = [await loadBuild(releaseRoot), await loadBuild(todayRoot)];
  const simulation = new Simulation();
  let record: string | undefined;
  let reachable = (): boolean => true;
  const start = (build: typeof today, id: string) => {
    const swap = async (_fleet: string, expected: string | undefined, next: string): Promise<string | undefined> => {
      if (build === release && !reachable()) throw new Error('out of reach');
      if (record === expected) record = next;
      return record;
    };
    const peers = { read: async () => record, swap };
    return build.createCache<string>({ ...simulation.start(id).options, peers }).on('state', () => {});
  };
  const member = start(today, 'today');
  await simulation.until(member.setMany(KEYS.map((key) => [key, 'old'])));
  let requests = 0;
  reachable = () => requests++ === 0;
  const joiner = start(release, 'release');
  await simulation.run(600_000);
  reachable = () => true;
  const write = async (key: string): Promise<void> => {
    await joiner.set(key, 'new');
    strictEqual(member.getCached(key) === 'old', false);
  };
  await simulation.until(Promise.all(KEYS.map(write)));
}

/** In the fault simulation: no promise is broken, whichever nodes are of which build. */
export async function checkMixedFleetUnderFaults(releaseRoot: string): Promise<void> {
  const [runSeed, release] = [await loadScenario('token-owner'), await loadBuild(releaseRoot)];
  for (let seed = 0; seed < FAULT_SEEDS; seed++) await runSeed(seed, { release });
}

/** In FinalWriter's fault simulation: no file is lost or read backwards, whichever nodes are of which build. */
export async function checkMixedSitesUnderFaults(releaseRoot: string): Promise<void> {
  const [runSeed, release] = [await loadScenario('final-writer'), await loadBuild(releaseRoot)];
  for (let seed = 0; seed < SITE_FAULT_SEEDS; seed++) await runSeed(seed, { release });
}

/** Closes what it was given, last first. Node 20 has no `AsyncDisposableStack`. */
class Closer implements AsyncDisposable {
  readonly #open: AsyncDisposable[] = [];

  use<T extends AsyncDisposable>(item: T): T {
    this.#open.unshift(item);
    return item;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    for (const item of this.#open) await item[Symbol.asyncDispose]();
  }
}
