import assert from 'node:assert/strict';
import { decode, record, text } from '../../src/core/encoding/fields.js';
import { createFileClient, createSiteServer } from '../../src/final-writer/index.js';
import { version } from '../../src/final-writer/messages.js';
import { PREFIX_BYTES } from '../../src/final-writer/node/records.js';
import { compareStamps, labelOf } from '../../src/final-writer/version.js';
import { memoryStore } from '../../src/runtime/memory-store.js';
import { injectFaults } from '../../src/testing/faults.js';
import { Simulation } from '../../src/testing/simulation.js';

const LEASE_MS = 1000;
const FAULTS_MS = 7000;

const copyHeader = record({ path: text, version });

/** A store that knows which versions it holds, and says when it has deleted something. */
function newDisk(onDelete) {
  const store = memoryStore();
  const copies = new Map();
  return {
    ...store,
    copies,
    async write(key, content) {
      await store.write(key, content);
      if (key.includes('/copies/')) copies.set(key, decode(copyHeader, content[0].subarray(PREFIX_BYTES)));
    },
    async delete(key) {
      await store.delete(key);
      if (copies.delete(key)) onDelete();
    },
  };
}

/** A disk as one process sees it: slow at times, full at times, and of no use to the process once that is dead. */
function mount(host, disk, { random, isFull }) {
  const gate = async () => {
    if (random() < 0.5) await host.sleep(40 * random() ** 3);
    if (!host.alive) await new Promise(() => {});
  };
  const gated =
    (operation) =>
    async (...args) => {
      await gate();
      const result = await operation(...args);
      await gate();
      return result;
    };
  const write = (key, content) => (isFull() ? Promise.reject(new Error('ENOSPC')) : disk.write(key, content));
  return { list: disk.list, read: gated(disk.read), delete: gated(disk.delete), write: gated(write) };
}

/** Each write has a size of its own, by which its content, its messages and its events are all recognised. */
class History {
  writes = [];
  /** The versions that each path was given, by the stamps that went by on the wire. */
  stamped = [];
  removals = [];
  floors = new Map();
  supersededLabels = new Set();
  counts = { reads: 0, committed: 0, superseded: 0, events: 0, rejected: 0, handedOff: 0, collected: 0 };

  onMessage({ message }, now) {
    if (message.type === 'stamped') {
      const version = { ...message.version, label: labelOf(message.version), path: message.path, at: now };
      this.stamped.push(version);
      if (version.size === undefined) this.removals.push({ path: version.path, version });
    }
    if (message.type === 'forget') this.counts.collected++;
  }

  /** The oldest version at or above `floor` that a read could have returned `data` from. */
  explain(path, data, floor) {
    assert(!data || data.every((byte) => byte === data.length % 251), `${path} has mixed content`);
    if (!data && !floor) return undefined;
    const [version] = this.stamped
      .filter((v) => v.path === path && v.size === data?.length && compareStamps(v.stamp, floor) >= 0)
      .sort((a, b) => compareStamps(a.stamp, b.stamp));
    assert(version, `${path} was read as write ${data?.length}, which is older than ${JSON.stringify(floor)}`);
    return version.stamp;
  }

  floor(path, ...scopes) {
    const stamps = scopes.map((scope) => this.floors.get(scope)?.get(path)).filter(Boolean);
    return stamps.sort(compareStamps).at(-1);
  }

  raise(path, stamp, ...scopes) {
    for (const scope of scopes) {
      const floors = this.floors.get(scope) ?? new Map();
      if (compareStamps(stamp, floors.get(path)) > 0) this.floors.set(scope, floors.set(path, stamp));
    }
  }

  /** Checked at each deletion, since a later write would hide the loss. */
  checkLastCopies(disks) {
    const held = disks.flatMap((disk) => [...disk.copies.values()]);
    for (const { path, size, version } of this.writes) {
      if (!version || this.supersededLabels.has(version.label)) continue;
      const standsIn = (copy) => copy.path === path && compareStamps(copy.version.stamp, version.stamp) >= 0;
      assert(held.some(standsIn) || this.removals.some(standsIn), `the last copy of write ${size} was dropped`);
    }
  }

  checkFates(path, finalData, { noLostUpdates }) {
    const committed = this.writes.filter((write) => write.path === path && write.version);
    const newest = committed.map(({ version }) => version.stamp).sort(compareStamps);
    this.explain(path, finalData, newest.at(-1));
    for (const { size, version } of committed) {
      const reported = this.supersededLabels.has(version.label);
      const builtOn = size !== undefined && this.writes.some((other) => other.base === size);
      const overwritten = this.stamped.some((other) => {
        if (other.path !== path || other.at < version.at || compareStamps(other.stamp, version.stamp) <= 0)
          return false;
        const write = this.writes.find((candidate) => candidate.size === other.size);
        const sawItMissing = size === undefined && write.base === undefined;
        return other.size === undefined || write.blind || sawItMissing || other.stamp.site === version.stamp.site;
      });
      assert(size === finalData?.length || reported || builtOn || overwritten, `write ${size} vanished silently`);
    }
    if (!noLostUpdates) return;
    const bases = committed.map(({ base }) => base).filter((base) => base !== undefined);
    assert.equal(new Set(bases).size, bases.length, `two closes of ${path} were committed on one version`);
  }
}

/** Up to five sites under every kind of fault. Throws if a promise was broken, and otherwise says what happened. */
export async function runSeed(seed) {
  const history = new History();
  const simulation = new Simulation({
    seed,
    invariants: true,
    clockDrift: 0.01,
    network: { latencyMs: (from, to) => (from[0] === to[0] ? 1 : 30) },
    onMessage: (exchange) => history.onMessage(exchange, simulation.now),
  });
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
  const disks = new Map([...sites, ...ids].map((id) => [id, newDisk(checkLastCopies)]));
  const skews = new Map(sites.map((site) => [site, pick([0, 200, 3_600_000]) * (2 * random() - 1)]));
  const servers = new Map();
  const clients = new Map();
  const full = new Set();
  let working = true;

  function checkLastCopies() {
    history.checkLastCopies([...disks.values()]);
  }

  function start(id) {
    const host = simulation.start(id);
    const store = mount(host, disks.get(id), { random, isFull: () => full.has(id) });
    const common = { ...host.options, leaseMs: LEASE_MS };
    if (sites.includes(id)) {
      simulation.setWallOffset(id, skews.get(id));
      const durable = durableServers ? { store } : {};
      const server = host.adopt(createSiteServer({ ...common, links, ordering, keepRemovedMs, ...durable }));
      servers.set(id, { host, server });
      // Without a store, a server cannot know of a commit whose every holder is away.
      if (!durableServers) history.floors.delete(id);
      return;
    }
    const client = host.adopt(createFileClient({ ...common, ...options, server: id[0], store }));
    client.on('superseded', ({ version, mine }) => {
      assert.equal(history.stamped.find((other) => other.label === version).size, mine?.length);
      history.supersededLabels.add(version);
      history.counts.events++;
    });
    clients.set(id, { host, client, state: 'running' });
    work(host, client).catch((error) => simulation.fail(error));
    if (random() < 0.3) work(host, client).catch((error) => simulation.fail(error));
  }

  async function work(host, client) {
    for (await host.sleep(500 * random()); working; await host.sleep(1500 * random() ** 2)) {
      try {
        await access(host, client, pick(paths));
      } catch (error) {
        if (error.code === 'CLOSED') return;
        if (error.code !== 'UNAVAILABLE') throw error;
        history.counts.rejected++;
      }
    }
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
    const data = size && new Uint8Array(size).fill(size % 251);
    file?.write(data);
    const siteFloors = history.floors.get(host.id[0]) ?? new Map();
    history.floors.set(host.id[0], siteFloors);
    const result = await (file?.close() ?? (data ? client.writeFile(path, data) : client.remove(path)));
    if (result.outcome === 'superseded') {
      assert.deepEqual(result.mine, data);
      history.counts.superseded++;
    }
    if (result.outcome !== 'committed') return;
    history.counts.committed++;
    write.version = history.stamped.find((version) => version.label === result.version);
    history.raise(path, write.version.stamp, host);
    if (history.floors.get(host.id[0]) === siteFloors) history.raise(path, write.version.stamp, host.id[0]);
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
    if (!stranded) disks.set(id, newDisk(checkLastCopies));
    checkLastCopies();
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

  function fillDisk() {
    const id = pick(ids);
    full.add(id);
    simulation.schedule(LEASE_MS * random(), () => full.delete(id));
  }

  for (const id of [...sites, ...ids]) start(id);
  const inBackground = (action) => () => void action().catch((error) => simulation.fail(error));
  const extra = [inBackground(retire), inBackground(replaceServer), fillDisk];
  const faults = { nodes: [...sites, ...ids], durationMs: FAULTS_MS, leaseMs: LEASE_MS, restart: start, extra };
  await simulation.until(injectFaults(simulation, faults));
  working = false;
  await simulation.run(8 * LEASE_MS);

  const readAll = (path) =>
    Promise.all([...clients.values()].map(async ({ host, client }) => (await open(host, client, path)).data));
  const verdict = async (path) => {
    const [first, ...others] = await readAll(path);
    for (const data of others) assert.deepEqual(data, first, `the clients disagree on ${path}`);
    history.checkFates(path, first, { noLostUpdates: ordering === 'serial' && durableServers });
    const { outcome } = await clients.get(pick(ids)).client.writeFile(path, new Uint8Array(0));
    assert.equal(outcome, 'committed');
  };
  await simulation.until(Promise.all(paths.map(verdict)), 10 * LEASE_MS);
  return history.counts;
}
