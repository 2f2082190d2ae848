import assert from 'node:assert/strict';
import { createFileClient, createSiteServer } from '../../src/final-writer/index.js';
import { compareStamps } from '../../src/final-writer/version.js';
import { injectFaults } from '../../src/testing/faults.js';
import { Simulation } from '../../src/testing/simulation.js';
import { Disk } from './disks.js';
import { History } from './history.js';

const LEASE_MS = 1000;
const FAULTS_MS = 7000;
/** Long enough for a tombstone to be collected, with the shorter `keepRemovedMs`. */
const ABSENCE_MS = 13 * LEASE_MS;

const CHOICES = ['mine', 'theirs', 'merged'];

const contentOf = (size) => new Uint8Array(size).fill(size % 251);
const unlessResolved = (error) => (error.code === 'NOT_FOUND' ? undefined : Promise.reject(error));
const conflictsOf = async (client) => (await client.conflicts?.()) ?? [];

/**
 * Up to five sites under every kind of fault. Throws if a promise was broken, and otherwise says what happened. With
 * `release`, each start of a node is of that build or of this one, and only the promises that both make are checked.
 */
export async function runSeed(seed, { invariants = true, release, onMessage } = {}) {
  const history = new History({ keepsLosers: !release });
  const simulation = new Simulation({
    seed,
    invariants,
    clockDrift: 0.01,
    network: { latencyMs: (from, to) => (from[0] === to[0] ? 1 : 30) },
    onMessage: (exchange) => {
      history.onMessage(exchange);
      onMessage?.(exchange, simulation.now);
    },
  });
  history.now = () => simulation.now;
  const { random } = simulation;
  const pick = (items) => items[Math.floor(random() * items.length)];
  const sites = ['a', 'b', 'c', 'd', 'e'].slice(0, pick([1, 2, 2, 3, 3, 4, 5]));
  const links = sites.slice(1).map((site, index) => [site, pick(sites.slice(0, index + 1)), 30]);
  const ids = sites.flatMap((site) =>
    [1, 2, 3].slice(0, pick(sites.length < 3 ? [2, 3] : [1, 2])).map((n) => site + n),
  );
  const paths = ['/x', '/d/y', '/d/z'].slice(0, pick([1, 2, 3]));
  const ordering = pick(['latest-close', 'serial']);
  const durableServers = random() < 0.5;
  const keepRemovedMs = pick([LEASE_MS, 1e9]);
  const removals = pick([0, 0.05, 0.3]);
  const options = { copies: pick([1, 1, 2]), maxBytes: pick([0, 1e6]) };
  const sickStores = random() < 0.7 && !release;
  const { disks } = history;
  for (const id of [...sites, ...ids]) disks.set(id, new Disk(id, history));
  const skews = new Map(sites.map((site) => [site, pick([0, 200, 3_600_000]) * (2 * random() - 1)]));
  const servers = new Map();
  const clients = new Map();
  /** The nodes whose stores have misbehaved, and those among them that have reported an error since their start. */
  const sick = new Set();
  const troubled = new Set();
  let working = true;

  function watch(id, node) {
    troubled.delete(id);
    node.on('damaged', () => history.counts.damaged++);
    return node.on('error', (error) => {
      if (!/disk is full|store does not answer/.test(error.message)) return simulation.fail(error);
      // Even a sound store seems to hang if its process is paused again and again.
      sick.add(id);
      troubled.add(id);
    });
  }

  function start(id) {
    const host = simulation.start(id);
    const store = disks.get(id).mount(host, random);
    const build = release && random() < 0.5 ? release : { createFileClient, createSiteServer };
    const common = { ...host.options, leaseMs: LEASE_MS };
    if (sites.includes(id)) {
      simulation.setWallOffset(id, skews.get(id));
      const durable = durableServers ? { store } : {};
      const server = watch(id, build.createSiteServer({ ...common, links, ordering, keepRemovedMs, ...durable }));
      servers.set(id, { host, server });
      // Without a sound store, a server cannot know of a commit whose every holder is away.
      if (!durableServers || sick.has(id)) history.floors.delete(id);
      return;
    }
    const client = watch(id, build.createFileClient({ ...common, ...options, server: id[0], store }));
    client.on('superseded', (event) => history.onSuperseded(event));
    clients.set(id, { host, client, state: 'running' });
    work(host, client).catch((error) => simulation.fail(error));
    if (random() < 0.3) work(host, client).catch((error) => simulation.fail(error));
  }

  async function work(host, client) {
    for (await host.sleep(500 * random()); working; await host.sleep(1500 * random() ** 2)) {
      try {
        await (random() < 0.05 ? resolveAll(host, client, CHOICES) : access(host, client, pick(paths)));
      } catch (error) {
        if (error.code === 'CLOSED') return;
        if (error.code !== 'UNAVAILABLE' && error.code !== 'NOT_FOUND') throw error;
        history.counts.rejected++;
      }
    }
  }

  /** Resolves each conflict that the client lists with one of `choices`. */
  async function resolveAll(host, client, choices) {
    for (const conflict of await conflictsOf(client)) {
      const { path, version, mine } = conflict;
      assert.equal(history.stamped.get(version).size, mine?.length);
      const choice = pick(choices);
      if (choice === 'theirs') {
        history.resolved.add(version);
        await client.resolveConflict(path, 'theirs', { version });
      } else if (!(await resolveByWriting(host, client, conflict, choice))) continue;
      history.counts.conflicts++;
      history.counts[choice]++;
    }
  }

  /** Keeps the write that lost, or a merge. Returns false if the file had changed again, which must leave the conflict. */
  async function resolveByWriting(host, client, { path, version, mine }, choice) {
    const write = { path, size: choice === 'mine' ? mine?.length : history.writes.length + 1, resolves: version };
    history.writes.push(write);
    const keep = choice === 'mine' ? 'mine' : contentOf(write.size);
    const siteFloors = floorsOf(host);
    try {
      await history.resolving(host.id, write, () => client.resolveConflict(path, keep, { version }));
    } catch (error) {
      if (error.code === 'CONFLICT') return false;
      throw error;
    }
    assert(write.version || write.size === undefined, `a conflict of ${path} was resolved without a write`);
    if (write.version) raiseFloors(host, write, siteFloors);
    return true;
  }

  function floorsOf({ id: [site] }) {
    if (!history.floors.has(site)) history.floors.set(site, new Map());
    return history.floors.get(site);
  }

  /** After a commit, neither the writer nor its site may read anything older, unless the server has lost its state. */
  function raiseFloors(host, { path, version }, siteFloors) {
    history.raise(path, version.stamp, host);
    if (history.floors.get(host.id[0]) === siteFloors) history.raise(path, version.stamp, host.id[0]);
  }

  async function open(host, client, path) {
    const siteFloors = history.floors.get(host.id[0]);
    const [own, site] = [history.floor(path, host), history.floor(path, host.id[0])];
    const file = await client.open(path);
    const siteCounts = siteFloors === history.floors.get(host.id[0]) && compareStamps(site, own) > 0;
    history.raise(path, history.explain(path, file.data, siteCounts ? site : own), host);
    history.counts.reads++;
    return file;
  }

  async function access(host, client, path) {
    const blind = random() < 0.3;
    const file = blind ? undefined : await open(host, client, path);
    if (file && random() < 0.5) return;
    const size = blind && random() < 2 * removals ? undefined : history.writes.length + 1;
    const write = { path, size, blind, base: file?.data?.length };
    history.writes.push(write);
    const data = size && contentOf(size);
    file?.write(data);
    const siteFloors = floorsOf(host);
    const result = await (file?.close() ?? (data ? client.writeFile(path, data) : client.remove(path)));
    if (result.outcome === 'superseded') {
      assert.deepEqual(result.mine, data);
      history.counts.superseded++;
    }
    if (result.outcome !== 'committed') return;
    history.counts.committed++;
    write.version = history.stamped.get(result.version);
    raiseFloors(host, write, siteFloors);
  }

  /** A client shuts down. If it has handed everything off, its disk is thrown away. */
  async function retire() {
    const id = pick(ids);
    const node = clients.get(id);
    if (!node.host.alive || node.state !== 'running') return;
    node.state = 'closing';
    let stranded = false;
    node.client.on('stranded', () => {
      stranded = true;
    });
    await node.host.sleep(0);
    await node.client.close();
    if (!node.host.alive) return;
    if (!stranded) {
      const { sound } = disks.get(id);
      disks.set(id, new Disk(id, history));
      for (const label of sound) history.onDeleted(label, id);
    }
    history.counts.handedOff += Number(!stranded);
    start(id);
  }

  /** A server shuts down in good order, and another takes its place. */
  async function replaceServer() {
    const id = pick(sites);
    const { host, server } = servers.get(id);
    if (!host.alive) return;
    await host.sleep(0);
    await server.close();
    if (host.alive) start(id);
  }

  /** Makes a fault of a disk into one that picks its own node. */
  const ofSomeDisk = (fault) => () => {
    const id = pick(durableServers ? [...sites, ...ids] : ids);
    sick.add(id);
    fault(disks.get(id));
  };
  const forAWhile = (end) => simulation.schedule(LEASE_MS * pick([1, 1, 5]) * random(), end);
  const backups = new Map();
  const diskFaults = [
    (disk) => disk.damage(random),
    ({ store }) => {
      store.capacityBytes = store.usedBytes;
      forAWhile(() => Object.assign(store, { capacityBytes: Infinity }));
    },
    ({ store }) => {
      store.hang(pick([undefined, ['write'], ['read'], ['delete']]));
      forAWhile(store.resume);
    },
    (disk) => {
      if (!backups.has(disk)) backups.set(disk, random() < 0.3 ? disk.emptyBackup : disk.backUp());
      simulation.schedule(3 * LEASE_MS * random(), () => working && restore(disk, backups.get(disk)));
    },
  ];

  function restore(disk, backup) {
    if (disks.get(disk.id) !== disk) return;
    simulation.crash(disk.id);
    backup();
    start(disk.id);
  }

  /** What every client reads, or 'lost'. They must agree. */
  async function readEverywhere(path) {
    const unlessLost = (error) => (error.code === 'UNAVAILABLE' ? 'lost' : Promise.reject(error));
    const read = ({ host, client }) => open(host, client, path).then(({ data }) => data, unlessLost);
    const [first, ...others] = await Promise.all([...clients.values()].map(read));
    for (const data of others) assert.deepEqual(data, first, `the clients disagree on ${path}`);
    return first;
  }

  /** Lets time pass until `check` no longer throws. Repairs that failed are tried again only after a while. */
  async function eventually(check) {
    for (let tries = 0; ; tries++) {
      try {
        return await check();
      } catch (error) {
        if (tries === 25 || !(error instanceof assert.AssertionError)) throw error;
      }
      await simulation.sleep(2 * LEASE_MS);
    }
  }

  const everyClient = (call) => Promise.all([...clients.values()].map(({ client, host }) => call(client, host)));

  async function checkFiles() {
    const finals = await Promise.all(paths.map(readEverywhere));
    const noLostUpdates = ordering === 'serial' && durableServers && !sites.some((site) => sick.has(site));
    await eventually(async () => {
      const listed = (await everyClient(conflictsOf)).flat().map(({ version }) => version);
      for (const [index, path] of paths.entries()) {
        if (finals[index] === 'lost') history.checkUnreadable(path);
        else history.checkFates(path, finals[index], { noLostUpdates });
        if (finals[index] === 'lost' || release) continue;
        const newest = (await clients.get(ids[0]).client.stat(path))?.version;
        assert.equal(history.stamped.get(newest)?.size, finals[index]?.length, `stat and open disagree on ${path}`);
        history.checkKeepers(path, newest, listed, options.copies);
      }
    });
  }

  async function verdict() {
    await checkFiles();
    // The clients resolve at the same time, so their resolutions race and can make new conflicts.
    const written = history.writes.length;
    if (!release) await everyClient((client, host) => resolveAll(host, client, CHOICES).catch(unlessResolved));
    if (history.writes.length > written) await simulation.sleep(2 * LEASE_MS).then(checkFiles);
    // Under `serial`, a version that was refused is kept until there is a higher one.
    if (ordering !== 'serial' && !release) await eventually(nothingIsLeftOver);
    const write = (path) => clients.get(pick(ids)).client.writeFile(path, new Uint8Array(0));
    for (const { outcome } of await Promise.all(paths.map(write))) assert.equal(outcome, 'committed');
    if (!release) await eventually(nothingIsLeftOver);
  }

  /** Once all conflicts are resolved, no more copies are kept than were asked for. */
  async function nothingIsLeftOver() {
    await everyClient((client, host) => resolveAll(host, client, ['theirs']));
    await simulation.sleep(LEASE_MS / 4);
    const kept = (await everyClient((client) => client.stats().keptFiles)).reduce((sum, count) => sum + count);
    assert(kept <= paths.length * options.copies, `${kept} copies are kept of ${paths.length} files`);
  }

  /** A client is away until a removal is collected. Then the servers' stores suffer, and every node starts again. */
  async function absence() {
    const [away, remover] = [ids[0], ids.at(-1)];
    for (const path of ['/gone', '/stays']) await clients.get(away).client.writeFile(path, Uint8Array.of(1));
    await simulation.sleep(2 * LEASE_MS);
    const earlier = sites.map((site) => disks.get(site).backUp());
    simulation.crash(away);
    assert.equal((await clients.get(remover).client.remove('/gone')).outcome, 'committed');
    await simulation.sleep(ABSENCE_MS);
    for (const id of [...sites, ...ids]) simulation.crash(id);
    for (const [index, site] of sites.entries()) {
      pick([earlier[index], () => disks.get(site).damage(random), () => {}])();
    }
    for (const id of [...sites, ...ids]) if (id !== away) start(id);
    await simulation.sleep(LEASE_MS / 2);
    start(away);
    await simulation.sleep(3 * LEASE_MS);
    await everyClient(async (client) => {
      assert.equal(await client.readFile('/gone'), undefined, 'a removed file came back');
      assert.equal(await client.stat('/gone'), undefined, 'a removed file is listed');
      assert.deepEqual(await client.readFile('/stays'), Uint8Array.of(1), 'a file was taken for a removed one');
    });
    history.counts.absences++;
  }

  for (const id of [...sites, ...ids]) start(id);
  const inBackground = (action) => () => void action().catch((error) => simulation.fail(error));
  const extra = [inBackground(retire), inBackground(replaceServer)];
  // The disks have a rhythm of their own, so that the faults of the network do not crowd theirs out.
  const ailments = sickStores ? diskFaults.filter(() => random() < 0.6).map(ofSomeDisk) : [];
  for (let count = pick([2, 6, 16]); count > 0 && ailments.length > 0; count--) {
    simulation.schedule(FAULTS_MS * random(), pick(ailments));
  }
  const faults = { nodes: [...sites, ...ids], durationMs: FAULTS_MS, leaseMs: LEASE_MS, restart: start, extra };
  await simulation.until(injectFaults(simulation, faults));
  working = false;
  for (const { store } of disks.values()) Object.assign(store, { capacityBytes: Infinity }).resume();
  // A node stops if its store hangs at its start.
  for (const id of [...troubled]) start(id);
  await simulation.run(8 * LEASE_MS);
  await simulation.until(verdict(), 150 * LEASE_MS);
  const canSpareClient = ids.length > options.copies && keepRemovedMs === LEASE_MS && !release;
  if (canSpareClient && random() < 0.2) await simulation.until(absence(), 60 * LEASE_MS);
  return history.counts;
}
