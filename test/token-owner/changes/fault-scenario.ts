import { injectFaults, Simulation } from 'covey-cache/testing';
import { createCacheWithSlices } from '../../../src/token-owner/node/create.js';
import { Source } from '../oracles.js';
import { SimulatedEngine } from '../simulated-engine.js';
import { SimulatedLog } from './simulated-log.js';

const LEASE_MS = 1000;
const EXPECTED = /UNAVAILABLE|TIMEOUT|CLOSED|the source is down|the feed broke|gave up/;

/** Ways in which a deployment keeps a row. The first two use the same key, and only one of them tags its entry. */
const MAPPINGS = {
  keys: { map: (row) => ({ keys: [row] }) },
  tags: { map: (row) => ({ tags: [`row ${row}`] }), tagsOf: (row) => [`row ${row}`] },
  namespace: { map: (row) => ({ namespace: 'rows', keys: [row] }), namespace: 'rows' },
  wholesale: { map: () => ({ namespace: 'all' }), namespace: 'all' },
};

/**
 * A fleet whose source is written behind its back, with no `invalidate`, under faults and a rolling change of mapping. It
 * throws if a read is older than `maxLagMs` allows or than a finished `sync`, or if caching does not resume after healing.
 *
 * Some nodes have no feed, and nothing is promised of their reads. With `release`, those are of that earlier release.
 */
export async function runSeed(seed, { release, ...simulationOptions } = {}) {
  const simulation = new Simulation({ seed, clockDrift: 0.01, invariants: true, ...simulationOptions });
  const { random } = simulation;
  const pick = (items) => items[Math.floor(random() * items.length)];
  const members = ['a', 'b', 'c', 'd'].slice(0, pick([1, 2, 2, 3, 3, 3, 4]));
  const ids = random() < 0.2 ? [...members, 'client'] : members;
  const rows = Array.from({ length: pick([2, 4]) }, (_, n) => `k${n}`);
  const engine = random() < 0.5 ? new SimulatedEngine(simulation) : undefined;
  const engineForgets = random() < 0.3;
  const maxLagMs = LEASE_MS * pick([0.3, 1, 2, 2, 5]);
  const names = Object.keys(MAPPINGS);
  const [oldMapping, newMapping] = [pick([...names, undefined]), pick(names)];
  const mixed = random() < 0.6;
  const settings = {
    leaseMs: LEASE_MS,
    timeoutMs: pick([500, 1500, 3000]),
    maxEntries: pick([2, 100, 100]),
    policy: pick(['adaptive', 'adaptive', 'global-lru', 'local-lru']),
    ...pick([
      {},
      {},
      {},
      { ttlMs: 900, refreshAheadMs: 700 },
      { ttlMs: 100, staleWhileRevalidateMs: 5000 },
      { ttlMs: 100, staleIfErrorMs: 5000 },
    ]),
  };
  // The last release has no such option.
  if (engine && !release && random() < 0.3) settings.engineGraceMs = 3 * LEASE_MS;
  const slices = { entries: pick([1, 2048]), pauseMs: pick([1, 30, 200]) };

  const source = new Source();
  const log = new SimulatedLog(simulation, LEASE_MS);
  const nodes = new Map();
  const pending = new Set();
  const tally = { membership: engine !== undefined, reads: 0, syncs: 0, commits: 0, hits: 0, laggingReads: 0 };
  const fail = (error) => simulation.fail(error);
  let faulty = true;

  function start(id) {
    const host = simulation.start(id);
    const name = mixed && random() < 0.5 ? oldMapping : newMapping;
    const mapping = MAPPINGS[name];
    const load = async (row) => {
      await host.sleep(20 * random() ** 3);
      const { value } = source.row(row);
      await host.sleep(600 * random() ** 8);
      if (faulty && random() < 0.08) throw new Error('the source is down');
      return value;
    };
    const options = {
      ...host.options,
      ...settings,
      ...(mapping && { changes: log.feed(host, name, mapping.map), maxLagMs }),
      load,
      peers: engine?.connect(host, !engineForgets) ?? members,
      role: id === 'client' ? 'client' : 'member',
    };
    const cache = release && !mapping ? release.createCache(options) : createCacheWithSlices(options, slices);
    cache.on('error', (error) => EXPECTED.test(error.message) || fail(error));
    cache.on('state', () => {});
    const space = mapping?.namespace ? cache.namespace(mapping.namespace, { load }) : cache;
    const node = {
      host,
      cache,
      space,
      load,
      name,
      mapping,
      closing: false,
      running: () => host.alive && !node.closing,
    };
    nodes.set(id, node);
    act(node).catch(fail);
  }

  /** Returns the function to call with what the read gave. */
  function beginRead(node, row) {
    return node.mapping ? source.beginRead(row, node.host.id) : () => {};
  }

  function peek(node) {
    for (const row of rows) beginRead(node, row)(node.space.getCached(row));
  }

  /** The moments at which a promise begins to hold are when a breach would show. */
  function peekEverywhere() {
    for (const node of nodes.values())
      node.host
        .sleep(0)
        .then(() => node.running() && peek(node))
        .catch(fail);
  }

  async function act(node) {
    for (await node.host.sleep(50 * random()); faulty && node.running(); await node.host.sleep(300 * random() ** 2)) {
      peek(node);
      const choice = random();
      const call = choice < 0.75 || !node.mapping ? read : choice < 0.8 ? has : choice < 0.87 ? update : sync;
      const record = { node, name: call.name };
      pending.add(record);
      call(node, pick(rows), random() < 0.04 ? { signal: abortedLater(node.host) } : undefined)
        .catch((error) => EXPECTED.test(error.message) || fail(error))
        .finally(() => pending.delete(record));
    }
  }

  function abortedLater(host) {
    const controller = new AbortController();
    void host.sleep(30 * random() ** 2).then(() => controller.abort(new Error('gave up')));
    return controller.signal;
  }

  async function read(node, row, options) {
    const end = beginRead(node, row);
    if (node.mapping && node.cache.stats().changes.state === 'lagging') tally.laggingReads++;
    end(await node.space.getOrSet(row, node.load, { tags: node.mapping?.tagsOf?.(row), ...options }));
    tally.reads++;
  }

  async function has(node, row, options) {
    await node.space.has(row, options);
  }

  /** Keeps the value as it is, so that an update which began from a stale one would also leave that behind. */
  async function update(node, row, options) {
    const end = beginRead(node, row);
    end(await node.space.update(row, (current) => current, { tags: node.mapping.tagsOf?.(row), ...options }));
  }

  async function sync(node, _row, options) {
    const versions = rows.map((row) => source.row(row).version);
    await node.cache.sync(options);
    for (const [index, row] of rows.entries()) source.acknowledge(row, versions[index]);
    tally.syncs++;
    peekEverywhere();
  }

  function commit(row) {
    const version = source.change(row, `v${tally.commits++}`);
    log.append(row);
    simulation.schedule(maxLagMs, () => {
      source.acknowledge(row, version);
      peekEverywhere();
    });
  }

  async function write() {
    const gapMs = pick([200, 1000]);
    for (; faulty; await simulation.sleep(gapMs * random())) commit(pick(rows));
  }

  function redeploy() {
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

  for (const id of ids) start(id);
  write().catch(fail);
  const stall = () => log.stall(LEASE_MS * pick([0.3, 2, 5]) * random());
  const forget = () => Object.assign(engine, { record: undefined });
  await simulation.until(
    injectFaults(simulation, {
      nodes: ids,
      services: engine ? ['source', 'engine'] : ['source'],
      durationMs: 5 * LEASE_MS,
      leaseMs: LEASE_MS,
      restart: start,
      extra: [redeploy, redeploy, stall, () => log.break(), ...(engine && engineForgets ? [forget] : [])],
    }),
  );
  faulty = false;
  log.faulty = false;

  // A client whose mapping no member has is never served a copy.
  const groups = () => new Set(members.flatMap((id) => nodes.get(id).name ?? []));
  const followers = () => [...nodes.values()].filter(({ name }) => groups().has(name));
  const waiting = () => [...pending].filter(({ node }) => node.host.alive);
  const isConnected = ({ cache, host }) =>
    cache.stats().peers.filter(({ state }) => state === 'ready').length ===
    members.filter((id) => id !== host.id).length;
  const healthy = () =>
    waiting().length === 0 &&
    [...nodes.values()].every((node) => node.running() && isConnected(node)) &&
    followers().every(({ cache }) => cache.stats().changes.state === 'current') &&
    log.readers === groups().size;
  await demand('no progress after healing', healthy);

  /** A stream that fell silent is noticed only by its timeout, so one look is not enough. */
  async function demand(complaint, condition) {
    for (let step = 0; !(await condition()); step++) {
      const calls = waiting().map(({ node, name }) => `${name} on ${node.host.id}`);
      if (step === 600)
        throw new Error(`seed ${seed}: ${complaint}; readers: ${log.readers}; hanging: ${calls.join(', ') || 'none'}`);
      await simulation.run(100);
    }
  }

  /** A commit is seen after a `sync`, and is then cached. */
  async function works(node) {
    const row = pick(rows);
    commit(row);
    await sync(node);
    await read(node, row);
    return node.host.id === 'client' || node.space.getCached(row) === source.row(row).value;
  }

  for (const node of followers()) {
    const attempt = () => works(node).catch((error) => !EXPECTED.test(error.message) && Promise.reject(error));
    await demand(`caching did not resume on ${node.host.id}`, () => simulation.until(attempt(), 60 * LEASE_MS));
    tally.hits += node.cache.stats().localHits + node.cache.stats().peerHits;
  }
  return { ...tally, opened: log.opened };
}
