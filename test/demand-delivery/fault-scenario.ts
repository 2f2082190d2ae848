import { deepStrictEqual, ok, strictEqual } from 'node:assert';
import { collectBytes, equalBytes } from '../../src/core/bytes.js';
import { CoveyError } from '../../src/core/errors.js';
import { CONTENT_HASH } from '../../src/core/file-versions.js';
import { createDirectoryServer } from '../../src/demand-delivery/index.js';
import { createEdgeWithPieces } from '../../src/demand-delivery/node/edge/create.js';
import { memoryStore } from '../../src/runtime/memory-store.js';
import { injectFaults } from '../../src/testing/faults.js';
import { memoryOrigin } from '../../src/testing/memory-origin.js';
import { Simulation } from '../../src/testing/simulation.js';
import { content, overwritable, paced, storedContentBytes } from './mirror.js';
import { refusing, withLoops, withOwnPage, withoutListings, withoutSizes, withoutValidators } from './origin-kinds.js';

const LEASE_MS = 1000;
const PIECE_BYTES = 64;
const EDGES = ['a', 'b', 'c'];
const DIRECTORIES = ['dir1', 'dir2'];
/** The first stays at the origin throughout. */
const PATHS = ['/d/stays', '/f', '/d/g', '/d/e/h', '/x/y'];
/** No client reads it before the republish at the end. */
const WITNESS = '/witness';
const EXPECTED_CODES = ['UNAVAILABLE', 'CONFLICT', 'FORBIDDEN'];

/** `isListed`: an edge's tree must equal the origin's. `showsChange`: a fetch can tell that the origin has changed. */
export const ORIGIN_KINDS = {
  plain: { wrap: (origin) => origin, isListed: true, showsChange: true },
  'no listings': { wrap: withoutListings, showsChange: true },
  'own freshness': {
    wrap: (origin) => withoutListings(origin, { lifetimeMs: 600, mustRevalidate: true }),
    showsChange: true,
  },
  'no sizes': { wrap: withoutSizes, showsChange: true },
  'no validators': { wrap: withoutValidators },
  'no listings or validators': { wrap: (origin) => withoutListings(withoutValidators(origin)) },
  'own page': { wrap: (origin) => withOwnPage(origin, '/d', ['/d/g']), showsChange: true },
  loops: { wrap: (origin) => withLoops(origin, ['here', 'again']), showsChange: true },
};

/**
 * Clients read, stall and leave while files change and nodes, links, disks and the origin fail. Throughout, every byte
 * belongs to the version that its read announced, no body ends short, a file that exists is never "not found", and no
 * store exceeds its limit. Afterwards every edge has the origin's tree and files, and has leaked nothing. Last, the
 * origin is republished: once an edge has seen one new file, no edge serves an old one.
 */
export async function runSeed(seed) {
  let garbleChance = 0;
  const sim = new Simulation({
    seed,
    invariants: true,
    clockDrift: 0.01,
    network: { latencyMs: 5 },
    onMessage({ message }) {
      if (message.type !== 'transfer-piece' || random() >= garbleChance) return;
      message.piece = new Uint8Array(message.piece);
      message.piece[below(message.piece.length)] ^= 1 + below(255);
    },
  });
  const { random } = sim;
  const below = (limit) => Math.floor(random() * limit);
  const pick = (items) => items[below(items.length)];
  const chunkBytes = pick([40, 64, 200]);
  const origin = memoryOrigin({ chunkBytes });
  const kindName = random() < 0.25 ? 'plain' : pick(Object.keys(ORIGIN_KINDS));
  const kind = ORIGIN_KINDS[kindName];
  // Such an origin itself sends mixed bytes before it fails, so then only complete bodies can be judged.
  const inPlace = kind.showsChange && random() < 0.35;
  const mountOptions = { '/pub': { lifetimeMs: pick([0, 300, 3000]), lifetimes: pick([{}, { '/f': 200 }]) } };
  const versions = new Map();
  const tally = { kind: kindName, reads: 0, failures: 0, peerBytes: 0, evictions: 0 };
  const maxBytes = Object.fromEntries(EDGES.map((id) => [id, pick([0, 300, 900, 5000])]));
  const disks = Object.fromEntries([...EDGES, ...DIRECTORIES].map((id) => [id, { store: memoryStore(), full: false }]));
  const nodes = {};
  let failListings = false;
  let refusals = false;
  let faulty = true;

  const pathOfBeat = () => PATHS[Math.floor(sim.now / 400 + 0.01) % PATHS.length];

  function change(path) {
    const data = content(pick([0, 10, 64, 250, 250, 600]), below(2 ** 30));
    versions.set(`/pub${path} ${origin.put(path, data).version}`, data);
  }

  function storeOf(id, host) {
    const disk = disks[id];
    const delay = () => (random() < 0.3 ? host.sleep(20 * random()) : host.alive ? undefined : host.sleep(1));
    return {
      list: (prefix) => disk.store.list(prefix),
      read: async (key, options) => (await delay()) ?? disk.store.read(key, options),
      delete: async (key) => (await delay()) ?? disk.store.delete(key),
      async write(key, data) {
        await delay();
        if (disk.full) throw new CoveyError('OVERLOADED', 'the disk is full.');
        await disk.store.write(key, data);
        if ((await storedContentBytes(disk.store)) > (maxBytes[id] ?? 0)) sim.fail(new Error(`${id} holds too much`));
      },
    };
  }

  function start(id) {
    const host = sim.start(id);
    const source = paced(inPlace ? overwritable(origin, chunkBytes) : origin, () => host.sleep(30 * random()));
    source.list = async (path) => {
      await host.sleep(10 * random());
      if (failListings && random() < 0.4) throw new Error('the listing broke off');
      return origin.list(path);
    };
    const { stat } = source;
    source.stat = async (path) => {
      // An answer may be old by the time that it arrives.
      const info = await stat(path);
      await host.sleep(20 * random());
      return info;
    };
    const mounts = { '/pub': refusing(kind.wrap(source), () => refusals && random() < 0.4) };
    const options = { ...host.options, leaseMs: LEASE_MS, mounts, mountOptions, store: storeOf(id, host) };
    if (DIRECTORIES.includes(id)) {
      host.adopt(createDirectoryServer({ ...options, pollMs: 1500, store: pick([options.store, undefined]) }));
      return;
    }
    const prefetch = pick([{}, {}, { minReads: 1 }, { patterns: ['/pub/d/*'] }]);
    const own = { directories: DIRECTORIES, maxBytes: maxBytes[id], prefetch };
    const edge = host.adopt(createEdgeWithPieces({ ...options, ...own }, PIECE_BYTES));
    nodes[id] = { edge, source, clients: [0, 1].map(() => client(host, edge).catch((error) => sim.fail(error))) };
  }

  async function client(host, edge) {
    while (faulty) {
      // Clients wake on a common beat and agree on the file, so that their misses collide.
      await host.sleep(400 * (1 + below(3)) - (sim.now % 400));
      const path = `/pub${random() < 0.6 ? pathOfBeat() : pick(PATHS)}`;
      if (random() < 0.02) await edge[pick(['refresh', 'purge'])](pick([path, '/pub/d'])).catch(() => {});
      await readAndCheck(host, edge, path).catch((error) => {
        if (!EXPECTED_CODES.includes(error.code) && error !== 'left') throw error;
        tally.failures++;
      });
    }
  }

  async function readAndCheck(host, edge, path) {
    const start = random() < 0.25 ? below(650) : 0;
    const end = random() < 0.2 ? start + below(300) : undefined;
    const controller = new AbortController();
    if (random() < 0.1) void host.sleep(150 * random()).then(() => controller.abort('left'));
    const file = await edge.read(path, { start, end, signal: controller.signal });
    ok(file || path !== `/pub${PATHS[0]}`, `${path} was said not to exist`);
    if (!file) return;
    const whole = versions.get(`${path} ${file.info.version.replace(CONTENT_HASH, '')}`);
    strictEqual(file.info.size, whole?.length, `the size of ${path}`);
    const expected = whole.subarray(start, end);
    let offset = 0;
    let right = true;
    for await (const chunk of file.body) {
      right &&= equalBytes(chunk, expected.subarray(offset, offset + chunk.length));
      offset += chunk.length;
      ok(right || (inPlace && offset < expected.length), `wrong bytes in ${path} before ${offset}`);
      chunk.fill(0);
      if (random() < 0.02) return;
      if (random() < 0.05) await host.sleep(pick([100, 100, 2000]));
    }
    strictEqual(offset, expected.length, `${path} ended short`);
    tally.reads++;
  }

  const forAWhile = (set) => () => {
    set(true);
    sim.schedule(2 * LEASE_MS * random(), () => set(false));
  };
  const switches = [
    (on) => (origin.reachable = !on),
    (on) => (failListings = on),
    (on) => (refusals = on),
    (on) => (garbleChance = on ? 0.2 : 0),
    ...[pick(EDGES), pick(Object.keys(disks))].map((id) => (on) => (disks[id].full = on)),
  ];

  async function editor() {
    for (await sim.sleep(900 * random()); faulty; await sim.sleep(900 * random())) {
      const path = random() < 0.6 ? pathOfBeat() : pick(PATHS);
      if (path !== PATHS[0] && random() < 0.25) origin.drop(path);
      else change(path);
    }
  }

  async function treeOf(source, path, strip) {
    const lines = [];
    for (const info of await source.list(path)) {
      lines.push(`${info.path.slice(strip)} ${info.version} ${info.size}`);
      if (info.kind === 'directory') lines.push(...(await treeOf(source, info.path, strip)));
    }
    return lines;
  }

  async function checkHealed(id) {
    const { edge } = nodes[id];
    if (kind.isListed)
      deepStrictEqual(await treeOf(edge, '/pub', '/pub'.length), await treeOf(origin, '/', 0), `the tree of ${id}`);
    await checkFiles(id);
    for (const path of PATHS.filter((path) => !origin.peek(path))) {
      strictEqual(await edge.stat(`/pub${path}`), undefined, `${id} still has ${path}`);
    }
  }

  async function republish() {
    const [first, ...others] = EDGES.toSorted(() => random() - 0.5);
    await nodes[first].edge.probe(`/pub${WITNESS}`);
    for (const path of origin.paths()) change(path);
    await collectBytes((await nodes[first].edge.read(`/pub${WITNESS}`)).body);
    // The other edges are told by a message.
    await Promise.all([checkFiles(first), sim.sleep(50).then(() => Promise.all(others.map(checkFiles)))]);
  }

  async function checkFiles(id) {
    const { edge } = nodes[id];
    for (const path of origin.paths().filter((path) => path !== WITNESS)) {
      const data = await collectBytes((await edge.read(`/pub${path}`)).body);
      ok(equalBytes(data, origin.peek(path).data), `${id} serves an old ${path}`);
    }
  }

  for (const path of [...PATHS, WITNESS]) change(path);
  for (const id of [...DIRECTORIES, ...EDGES]) start(id);
  const editing = editor();
  const faults = { nodes: Object.keys(disks), leaseMs: LEASE_MS, restart: start, extra: switches.map(forAWhile) };
  await sim.until(injectFaults(sim, { ...faults, durationMs: 8 * LEASE_MS }));
  faulty = false;
  for (const set of switches) set(false);
  await sim.until(Promise.all([editing, sim.sleep(6 * LEASE_MS), ...EDGES.flatMap((id) => nodes[id].clients)]), 60_000);
  await sim.until(Promise.all(EDGES.map(checkHealed)), 20_000);
  if (kind.showsChange) await sim.until(republish(), 20_000);
  // Long enough for a poll, and for the prefetches that follow it.
  await sim.run(3 * LEASE_MS);
  for (const id of EDGES) {
    const { edge, source } = nodes[id];
    const { users, stale, bytes, peerBytes, evictions } = edge.status();
    deepStrictEqual(
      { users, stale, bytes, open: source.open, edges: edge.edges().length },
      { users: 0, stale: false, bytes: await storedContentBytes(disks[id].store), open: 0, edges: EDGES.length },
      `what ${id} is left with`,
    );
    tally.peerBytes += peerBytes;
    tally.evictions += evictions;
  }
  return tally;
}
