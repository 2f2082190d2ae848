import { injectFaults, Simulation } from 'covey-cache/testing';
import { createCacheWithSlices } from '../../src/token-owner/node/create.js';
import { MembershipFaults } from './membership-faults.js';
import { WaitOracle, WatchOracle } from './promise-oracles.js';
import { SimulatedEngine } from './simulated-engine.js';
import { workloads } from './workloads.js';

const LEASE_MS = 1000;
const POLICIES = ['adaptive', 'adaptive', 'adaptive', 'priority-lru', 'global-lru', 'n-chance', 'local-lru'];
const EXPECTED = /UNAVAILABLE|TIMEOUT|CLOSED|the source is down|fenced off|gave up/;

/**
 * One fleet, one workload and one series of faults, all picked by the seed. It throws on a stale read, a lost update, two
 * holders of a lock, a missed notice, a call that waits longer than promised, or a fleet that does not work again after
 * healing. Returns what happened.
 *
 * With `release`, the package of an earlier release, each start of a node is as likely to be of that release as of today's.
 * `focus` narrows the world: to one `workload`, and to a fixed list or else one `fault` of membership. With `calm`, many copies last
 * until that fault comes: there are eight keys, room for them all, no lifetimes and no lost frames. With `contended`,
 * there is one key, and most calls write it. With `stragglers`, calls come fast on two keys, and some node is nearly always cut off
 * from the others for less than a lease.
 */
export async function runSeed(seed, { release, focus, ...simulationOptions } = {}) {
  const onMessage = (exchange) => {
    waits.onMessage(exchange);
    simulationOptions.onMessage?.(exchange);
  };
  const simulation = new Simulation({ seed, clockDrift: 0.01, invariants: true, ...simulationOptions, onMessage });
  const { random } = simulation;
  const pick = (items) => items[Math.floor(random() * items.length)];
  const members = ['a', 'b', 'c', 'd', 'e'].slice(0, pick([2, 2, 3, 3, 3, 3, 4, 5]));
  const ids = random() < 0.2 ? [...members, 'client'] : [...members];
  const keyCount = focus?.contended ? 1 : focus?.stragglers ? 2 : focus?.calm ? 8 : pick([2, 4, 8]);
  const keys = Array.from({ length: keyCount }, (_, n) => `k${n}`);
  const drawsEngine = random() < 0.5;
  const engine = (focus ? focus.fault !== undefined : drawsEngine) ? new SimulatedEngine(simulation) : undefined;
  const engineForgets = random() < 0.4 || focus?.fault === 'forget';
  const drawnKind = pick(Object.keys(workloads));
  const kind = focus?.workload ?? drawnKind;
  // A long value is kept as bytes by a node that has it for others.
  const padding = pick(['', '.'.repeat(100)]);
  let count = 0;
  let faulty = true;
  const workload = workloads[kind]({
    keys,
    random,
    leaseMs: LEASE_MS,
    faulty: () => faulty,
    unique: () => `v${count++}${padding}`,
    namespaces: pick([[], [], [], [], ['rows'], ['rows', 'inner']]),
    batched: random() < 0.25,
    refills: focus?.stragglers,
    duringLoad: (host, key, load) => waits.duringLoad(host, key, load),
  });
  // The lists that `writeThrough` appends to must fit.
  const maxBytes = kind === 'writeThrough' ? 12_000 : 500;
  const settings = {
    leaseMs: LEASE_MS,
    timeoutMs: pick([500, 1500, 1500, 3000]),
    ...(!focus?.calm &&
      pick([{ maxEntries: 1 }, { maxEntries: 2 }, { maxEntries: 100 }, { maxEntries: 100 }, { maxBytes }])),
    policy: pick(POLICIES),
    maxConcurrentLoads: pick([undefined, undefined, 1]),
    ...(!focus?.calm && pick([{}, {}, { ttlMs: 300 }, { ttlMs: 400, refreshAheadMs: 300 }])),
    ...(!focus?.calm &&
      random() < 0.2 && {
        ttlMs: 100,
        refreshAheadMs: 0,
        staleWhileRevalidateMs: pick([0, 500]),
        staleIfErrorMs: 2000,
      }),
  };
  // Slices this small and slow leave a review under way while other things happen.
  const slices = { entries: pick([1, 1, 2, 2048]), pauseMs: pick([1, 30, 200]) };
  // Options that the last release does not have.
  const additions = { readWaitMs: pick([LEASE_MS / 20, LEASE_MS / 20, LEASE_MS / 5, Infinity]) };
  const membership =
    engine && new MembershipFaults(simulation, engine, { leaseMs: LEASE_MS, forgets: engineForgets, release, focus });
  additions.engineGraceMs = membership?.graceMs;
  const waits = new WaitOracle(simulation, { ...settings, ...additions });
  const watches = new WatchOracle();
  const watchShare = pick([0, 0, 0.5]);
  const mixedVersions = random() < 0.1;

  const fail = (error) => simulation.fail(error);
  const failUnlessExpected = (error) => (EXPECTED.test(error.message) ? tally.failures++ : fail(error));
  const space = (node) => workload.space?.(node) ?? node.cache;
  const nodes = new Map();
  const pending = new Set();
  const locks = [];
  const tally = { kind, membership: engine !== undefined, reads: 0, writes: 0, failures: 0, localHits: 0, peerHits: 0 };

  function start(id) {
    const host = simulation.start(id);
    const options = {
      ...host.options,
      ...settings,
      ...workload.options(host),
      peers: engine?.connect(host, !engineForgets) ?? members,
      role: id === 'client' ? 'client' : 'member',
      valueVersion: mixedVersions ? pick(['old', 'new']) : undefined,
    };
    const old = release !== undefined && random() < 0.5 && (faulty || !membership?.barsRelease);
    const cache = old ? release.createCache(options) : createCacheWithSlices({ ...options, ...additions }, slices);
    const node = { host, old, cache: host.adopt(cache), closing: false, running: () => host.alive && !node.closing };
    cache.on('state', () => {});
    nodes.set(id, node);
    // An owner of the last release may miss a notice when a holder is lost during a purge.
    if (!release && random() < watchShare) watches.watch(node, space(node), pick(keys)).catch(failUnlessExpected);
    act(node).catch(fail);
  }

  /** The application: calls come at random, and none waits for the one before. */
  async function act(node) {
    const { host } = node;
    const gapMs = focus?.stragglers ? 150 : 300;
    for (await host.sleep(50 * random()); faulty && node.running(); await host.sleep(gapMs * random() ** 2)) {
      for (const key of keys) workload.peek(node, key);
      const choice = random();
      const call =
        choice < (focus?.contended ? 0.1 : 0.62) ? read : choice < 0.95 || node.host.id === 'client' ? write : lock;
      const record = { node, name: call.name };
      pending.add(record);
      call(node, pick(keys), random() < 0.04 ? { signal: abortedLater(node.host) } : undefined)
        .catch(failUnlessExpected)
        .finally(() => pending.delete(record));
    }
  }

  function abortedLater(host) {
    const controller = new AbortController();
    void host.sleep(30 * random() ** 2).then(() => controller.abort(new Error('gave up')));
    return controller.signal;
  }

  async function read(node, key, options) {
    const call = workload.read(node, key, options);
    const keysRead = kind === 'writeThrough' ? keys : [key];
    await (node.old || kind === 'cacheOnly' ? call : waits.read(node.host, keysRead, call));
    tally.reads++;
  }

  async function write(node, key, options) {
    const succeeded = watches.beginWrite(key);
    const call = workload.write(node, key, options);
    // No bound is promised for a write that is queued behind its own node's `update`.
    await (node.old || kind !== 'cacheAside' || focus?.stragglers ? call : waits.write(node.host, call));
    succeeded();
    tally.writes++;
    // The instant after a write is when a lease that runs too long would show.
    for (const other of nodes.values())
      other.host
        .sleep(0)
        .then(() => other.running() && workload.peek(other, key))
        .catch(fail);
  }

  async function lock({ cache, host }, _key, options) {
    const work = async ({ fence }) => {
      const from = count++;
      await host.sleep(600 * random() ** 3);
      return { from, to: count++, fence };
    };
    locks.push(await cache.lock('the lock', work, options));
  }

  function restartGracefully() {
    const node = nodes.get(pick(ids));
    void node.host.sleep(0).then(async () => {
      if (!faulty || !node.running()) return;
      node.closing = true;
      const record = { node, name: 'close' };
      pending.add(record);
      await node.cache.close();
      pending.delete(record);
      await simulation.sleep(500 * random() ** 2);
      if (nodes.get(node.host.id) === node && node.host.alive) start(node.host.id);
    });
  }

  async function straggle() {
    while (faulty) {
      const [straggler, oneWay] = [pick(ids), random() < 0.3];
      const heals = ids.filter((id) => id !== straggler).map((id) => simulation.cut(straggler, id, { oneWay }));
      await simulation.sleep(0.6 * LEASE_MS * random());
      for (const heal of heals) heal();
      await simulation.sleep(0.3 * LEASE_MS * random());
    }
  }

  for (const id of ids) start(id);
  if (focus?.stragglers) straggle().catch(fail);
  const fleet = { members, ids, nodes, start, pending, faulty: () => faulty };
  const faults = injectFaults(simulation, {
    nodes: ids,
    services: engine ? ['engine'] : [],
    durationMs: membership?.durationMs ?? 4 * LEASE_MS,
    leaseMs: LEASE_MS,
    restart: start,
    extra: [restartGracefully, ...(membership?.faultsOf(fleet) ?? [])],
  });
  if (focus?.calm || focus?.stragglers) Object.assign(simulation.network, { loss: 0, jitterMs: LEASE_MS / 100 });
  await simulation.until(faults);
  faulty = false;
  membership?.heal(fleet);

  const waiting = () => [...pending].filter(({ node }) => node.host.alive);
  const healthy = () => [...nodes.values()].every((node) => node.running() && isConnected(node, members));
  for (let step = 0; waiting().length > 0 || !healthy() || membership?.waitsForMissing; step++) {
    if (step === 600) {
      const calls = waiting().map(({ node, name }) => `${name} on ${node.host.id}`);
      throw new Error(`seed ${seed}: no progress after healing; hanging: ${calls.join(', ') || 'none'}`);
    }
    await simulation.run(100);
  }
  await simulation.run(workload.owes?.() ? 2.2 * LEASE_MS : 0);
  workload.healed?.();
  for (let step = 0; watches.uninformed; step++) {
    const { key, node } = watches.uninformed;
    if (step === 50) throw new Error(`seed ${seed}: the watcher of ${key} on ${node.host.id} missed a change`);
    await simulation.run(100);
  }
  await simulation.until(demandProgress(), 120 * LEASE_MS);

  /** Every key can be read and written again. A try may still time out while the last lease of a dead node is waited for. */
  async function demandProgress() {
    const [watcher, key] = [pick([...nodes.values()]), pick(keys)];
    let notices = 0;
    await retry(simulation, () => space(watcher).watch(key, () => notices++));
    await Promise.all(
      keys.map(async (each) => {
        await retry(simulation, () => read(pick([...nodes.values()]), each));
        await retry(simulation, () => write(pick([...nodes.values()]), each));
        await retry(simulation, () => read(pick([...nodes.values()]), each));
      }),
    );
    notices = 0;
    await retry(simulation, () => space(pick([...nodes.values()])).invalidate(key));
    for (let step = 0; notices === 0; step++) {
      if (step === 500) throw new Error(`the watcher of ${key} on ${watcher.host.id} heard nothing`);
      await simulation.sleep(10);
    }
  }

  try {
    workload.check();
    checkLocks(locks);
  } catch (error) {
    throw new Error(`seed ${seed}: ${error.message}`, { cause: error });
  }
  for (const { cache } of nodes.values()) {
    const { localHits, peerHits } = cache.stats();
    tally.localHits += localHits;
    tally.peerHits += peerHits;
  }
  return tally;
}

function isConnected({ cache, host }, members) {
  const { peers } = cache.stats();
  return (
    peers.length === members.filter((id) => id !== host.id).length && peers.every(({ state }) => state === 'ready')
  );
}

/** It pauses between tries, since a write rejects at once while the engine counts as silent. */
async function retry(simulation, call, triesLeft = 3) {
  try {
    await call();
  } catch (error) {
    if (triesLeft === 0 || !/UNAVAILABLE|TIMEOUT/.test(error.message)) throw error;
    await simulation.sleep(LEASE_MS);
    await retry(simulation, call, triesLeft - 1);
  }
}

/** Of the locks whose calls succeeded, none overlapped, and their fences grew. */
function checkLocks(locks) {
  locks.sort((a, b) => a.from - b.from);
  for (const [index, lock] of locks.entries()) {
    const earlier = locks[index - 1];
    if (earlier && earlier.to > lock.from) throw new Error('two nodes held the lock at once');
    if (earlier && earlier.fence >= lock.fence) throw new Error('a fence went back');
  }
}
