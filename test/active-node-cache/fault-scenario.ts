import { createActiveNode } from 'covey-cache';
import { checkLinearizable, injectFaults, Simulation } from 'covey-cache/testing';

const LEASE_MS = 100;
const TIMEOUT_MS = 3 * LEASE_MS;
const DOUBT_MS = LEASE_MS;
const FAULTS_MS = 8 * LEASE_MS;
const KEYS = ['/a', '/d/x', '/d/y'];

/** Registers. A `fill` sets all of /d, and /alias reads /a. */
const protocolWith = (lifetimeMs) => ({
  reads: ({ op, key }) => (op === 'get' ? key : undefined),
  changes: ({ op, key }) => (op === 'get' ? [] : [op === 'fill' ? { subtree: key } : key]),
  lifetimeMs: () => lifetimeMs,
  dependsOn: (_reply, { key }) => (key === '/alias' ? ['/a'] : []),
});

const keysOf = ({ op, key }) => (op === 'fill' ? ['/d/x', '/d/y'] : [key === '/alias' ? '/a' : key]);

const register = {
  initial: 0,
  step(value, { input, output }) {
    if (input.op !== 'get') return [input.value];
    return output === value ? [value] : [];
  },
};

/**
 * A shorter history with the same verdict. No value is written twice, so of its reads only the first to end and the
 * last to start matter, and an unanswered write that nobody saw may be taken never to have happened.
 */
function essentialsOf(history) {
  const extremes = new Map();
  for (const read of history.filter(({ input }) => input.op === 'get')) {
    const [first, last] = extremes.get(read.output) ?? [read, read];
    extremes.set(read.output, [read.end < first.end ? read : first, read.start > last.start ? read : last]);
  }
  const writes = history.filter(({ input, end }) => input.op !== 'get' && (end || extremes.has(input.value)));
  return [...writes, ...new Set([...extremes.values()].flat())];
}

/**
 * Random trees toward one or two servers on the same nodes, with crashes, cuts, pauses, restarts and changing routes.
 * Even seeds are strict and must be linearizable. Odd ones are eventual and must keep the bound on staleness.
 */
export async function runSeed(seed: number) {
  const simulation = new Simulation({ seed, clockDrift: 0.01, network: { latencyMs: 1 }, invariants: true });
  const { random } = simulation;
  const pick = (items) => items[Math.floor(random() * items.length)];
  const freshness = seed % 2 === 0 ? 'strict' : 'eventual';
  const ids = Array.from({ length: pick([3, 4, 4, 5, 6]) }, (_, i) => `n${i}`);
  const servers = random() < 0.3 ? [ids[0], ids.at(-1)] : [ids[0]];
  const protocol = protocolWith(pick([Infinity, Infinity, Infinity, 2 * LEASE_MS]));
  const mixed = random() < 0.3;
  const tunings = ['adaptive', { hitsToSpread: 0, spread: 9 }, { hitsToSpread: 1, spread: 2 }];
  const commonTuning = pick(tunings);
  const updateShare = pick([0.05, 0.15, 0.3]);

  const parents = new Map(servers.map((server) => [server, new Map()]));
  function plantTrees() {
    for (const server of servers) {
      const order = server === ids[0] ? ids : ids.toReversed();
      for (let i = 1; i < order.length; i++) {
        parents.get(server).set(order[i], random() < 0.6 ? order[i - 1] : pick(order.slice(0, i)));
      }
    }
  }
  plantTrees();

  /** Per server and key: the value, every call, and from when each old value may no longer be read. */
  const registers = new Map();
  for (const server of servers) {
    for (const key of KEYS) registers.set(server + key, { value: 0, history: [], bannedFrom: new Map() });
  }
  const running = new Map();
  const counts = { reads: 0, served: 0, updates: 0, stale: 0 };
  let values = 0;
  let faulty = true;

  /** Changes the server, and returns a ban on each value that it replaced. */
  function apply(server, request) {
    return keysOf(request).map((key) => {
      const cell = registers.get(server + key);
      const ban = { server, at: undefined };
      cell.bannedFrom.set(cell.value, ban);
      cell.value = request.value;
      return ban;
    });
  }

  /** The server's node has heard of these changes, or has restarted. Copies may last one more lease. */
  function noteKnown(server, bans) {
    for (const ban of bans) if (ban.server === server) ban.at ??= simulation.now + LEASE_MS;
  }

  async function serve(server, host, request) {
    const delay = () => (random() < 0.5 ? undefined : host.sleep(pick([2, 10, 10, 40]) * random()));
    await delay();
    if (request.op === 'get') {
      counts.served++;
      const { value } = registers.get(server + keysOf(request)[0]);
      await delay();
      if (faulty && random() < 0.02) throw new Error('the server failed');
      return value;
    }
    if (faulty && random() < 0.1) {
      // It fails, and lands all the same. No node can guard against that beyond its own death.
      const lands = () => host.alive && noteKnown(server, apply(server, request));
      simulation.schedule(0.9 * DOUBT_MS * random(), lands);
      throw new Error('the server lost track');
    }
    const bans = apply(server, request);
    if (faulty && random() < 0.05) {
      simulation.schedule(TIMEOUT_MS * 1.01, () => noteKnown(server, bans));
      await host.sleep(5 * LEASE_MS);
    } else await delay();
    noteKnown(server, bans);
    return 'done';
  }

  function start(id) {
    const host = simulation.start(id);
    for (const { bannedFrom } of registers.values()) noteKnown(id, bannedFrom.values());
    const node = createActiveNode({
      ...host.options,
      protocol,
      freshness,
      leaseMs: LEASE_MS,
      doubtMs: DOUBT_MS,
      tuning: mixed ? pick([...tunings, ...tunings, { hitsToSpread: 1, spread: 0 }]) : commonTuning,
      maxEntries: pick([1, 2, 100, 100, 100]),
      nextHop: (server) => parents.get(server).get(id),
      serve: servers.includes(id) ? (request) => serve(id, host, request) : undefined,
    });
    running.set(id, { host, node: host.adopt(node) });
    void work(host, node);
  }

  /** Records a call, and resolves to whether it succeeded. */
  async function call(server, request, perform) {
    const cells = keysOf(request).map((key) => registers.get(server + key));
    const operation = { start: simulation.now, input: request };
    if (request.op !== 'get') for (const { history } of cells) history.push(operation);
    try {
      operation.output = await perform();
    } catch (error) {
      if (!['TIMEOUT', 'UNAVAILABLE', 'CLOSED'].includes(error.code)) simulation.fail(error);
      return false;
    }
    operation.end = simulation.now;
    counts[request.op === 'get' ? 'reads' : 'updates']++;
    if (request.op !== 'get') return true;
    cells[0].history.push(operation);
    const ban = cells[0].bannedFrom.get(operation.output);
    if (ban?.at < operation.start + LEASE_MS) counts.stale++;
    if (ban?.at < operation.start) {
      const late = (operation.start - ban.at).toFixed(1);
      simulation.fail(new Error(`${server}${request.key} gave ${operation.output}, ${late} ms beyond the bound`));
    }
    return true;
  }

  const awake = () => [...running.values()].filter(({ host }) => host.alive && !host.paused);
  const send = (node, server, request) => call(server, request, () => node.request(server, request));

  function readEverywhere(server, key) {
    for (const { node } of faulty ? awake() : []) void send(node, server, { op: 'get', key });
  }

  /** A copy that has survived an update shows only if it is read in time. */
  async function update(node, server, request) {
    if (!(await send(node, server, request))) return;
    if (freshness === 'eventual') await simulation.sleep(1.001 * LEASE_MS);
    readEverywhere(server, pick(keysOf(request)));
  }

  function act(id, node) {
    const server = pick(servers);
    if (random() > updateShare) return send(node, server, { op: 'get', key: pick([...KEYS, '/alias']) });
    if (random() < 0.2) return update(node, server, { op: 'fill', key: '/d', value: ++values });
    const request = { op: 'set', key: pick(KEYS), value: ++values };
    // A change without a request shows at the server before it does in the caches, so it is not linearizable.
    if (id !== server || random() < 0.5 || freshness === 'strict') return update(node, server, request);
    noteKnown(server, apply(server, request));
    return call(server, request, () => node.invalidate(request.key));
  }

  async function work(host, node) {
    while (faulty) {
      await host.sleep(100 * random());
      if (faulty && running.get(host.id).node === node) void act(host.id, node);
      else return;
    }
  }

  const reroute = () => {
    const [server, id] = [pick(servers), pick(ids)];
    parents.get(server).set(id, pick(ids));
    if (random() < 0.5) plantTrees();
  };
  const closeAndStart = () => {
    const { host, node } = running.get(pick(ids));
    if (!host.alive || host.paused) return;
    void node.close().then(() => start(host.id));
  };
  /** Spreads a key, cuts a holder off, disturbs the tree above it, and updates the key. Chance alone rarely does. */
  const strand = async () => {
    const [server, key, cutOff] = [pick(servers), pick(KEYS), pick(ids)];
    readEverywhere(server, key);
    await simulation.sleep(20 * random());
    if (!faulty) return;
    for (const id of ids) if (id !== cutOff) simulation.schedule(1.5 * LEASE_MS, simulation.cut(id, cutOff));
    const above = random() < 0.3 ? server : parents.get(server).get(cutOff);
    if (awake().some(({ host }) => host.id === above) && random() < 0.7) start(above);
    else reroute();
    if (random() < 0.6) {
      // Traffic makes the neighbours notice.
      readEverywhere(server, pick(KEYS));
      await simulation.sleep(20 * random());
    }
    for (let count = 0; count < 2 && faulty; count++) {
      const writer = pick(awake());
      if (writer) void update(writer.node, server, { op: 'set', key, value: ++values });
      await simulation.sleep(15 * random());
    }
  };

  for (const id of ids) start(id);
  const faults = { nodes: ids, durationMs: FAULTS_MS, leaseMs: LEASE_MS, restart: start };
  await simulation.until(injectFaults(simulation, { ...faults, extra: [reroute, closeAndStart, strand, strand] }));
  faulty = false;
  plantTrees();
  await simulation.run(7 * LEASE_MS);

  for (const server of servers) {
    const ask = (id, request) => send(running.get(id).node, server, request);
    const updated = await simulation.until(ask(pick(ids), { op: 'set', key: '/a', value: ++values }));
    if (freshness === 'eventual') await simulation.run(1.1 * LEASE_MS);
    const reads = await simulation.until(Promise.all(ids.map((id) => ask(id, { op: 'get', key: '/alias' }))));
    if (!updated || reads.includes(false)) throw new Error(`seed ${seed}: ${server} makes no progress after healing`);
  }

  for (const [name, { history }] of freshness === 'strict' ? registers : []) {
    const { linearizable, explanation } = checkLinearizable(register, essentialsOf(history));
    if (!linearizable) throw new Error(`seed ${seed}: ${name} is not linearizable. ${explanation}`);
  }
  return counts;
}
