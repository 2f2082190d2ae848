// What the clients of the fault scenario did and were told, and the promises that this must keep.
import assert from 'node:assert/strict';
import { compareStamps, justBelow, labelOf } from '../../src/final-writer/version.js';

const COUNTED = ['reads', 'committed', 'superseded', 'events', 'rejected', 'handedOff', 'collected'];
COUNTED.push('harmed', 'damaged', 'conflicts', 'upkeep', 'absences', 'mine', 'theirs', 'merged');

const byStamp = (a, b) => compareStamps(a.stamp, b.stamp);

/**
 * Each write has a size of its own, by which its content, its messages and its events are all recognised. Only a
 * resolution that keeps 'mine' repeats a size.
 */
export class History {
  writes = [];
  disks = new Map();
  /** By label, the versions whose stamps went by on the wire. */
  stamped = new Map();
  floors = new Map();
  /** These three hold labels. */
  reported = new Set();
  resolved = new Set();
  saved = new Set();
  /** By label, when a fault last destroyed a copy or its mark. */
  harmedAt = new Map();
  /** By client and path, when it last began to ask whether others have a copy. */
  askedAt = new Map();
  /** The resolutions in progress that write, each with its client. */
  #resolutions = new Set();
  counts = Object.fromEntries(COUNTED.map((name) => [name, 0]));

  /** Without `keepsLosers`, any newer version may replace a write. */
  constructor({ keepsLosers }) {
    this.keepsLosers = keepsLosers;
  }

  onMessage({ from, to, message }) {
    const { type, path } = message;
    if (type === 'stamped') {
      const label = labelOf(message.version);
      this.stamped.set(label, { ...message.version, label, path, at: this.now() });
    }
    for (const resolution of this.#resolutions) {
      if (resolution.write.path === path && [from, to].includes(resolution.client)) this.#follow(resolution, message);
    }
    if (type === 'probe' || type === 'offer') {
      const key = `${from} ${path}`;
      this.askedAt.set(key, [...(this.askedAt.get(key) ?? []), this.now()]);
    }
    if (type === 'forget') this.counts.collected++;
    if (type === 'upkeep') this.counts.upkeep++;
  }

  /** Runs a resolution that writes. The call does not name its version, so that is taken from the wire. */
  async resolving(client, write, call) {
    const resolution = { client, write, closes: new Set() };
    this.#resolutions.add(resolution);
    try {
      await call();
      write.version = resolution.committed;
      this.resolved.add(write.resolves);
    } finally {
      this.#resolutions.delete(resolution);
    }
  }

  /** The write that lost may be dropped only once the server has accepted what replaces it. */
  #follow(resolution, { type, id, size, version, outcome }) {
    const { write, closes } = resolution;
    if (type === 'close' && size === write.size) closes.add(id);
    if (type === 'publish' && version.size === write.size) resolution.published = { id, label: labelOf(version) };
    if (type !== 'closed') return;
    const { published } = resolution;
    if (outcome === 'committed' && id === published?.id) resolution.committed = this.stamped.get(published.label);
    if (resolution.committed || (outcome === 'unchanged' && closes.has(id))) this.resolved.add(write.resolves);
  }

  onSaved(label) {
    this.saved.add(label);
  }

  onHarmed(label) {
    if (label) this.harmedAt.set(label, this.now());
    this.counts.harmed++;
  }

  versionsOf(path) {
    return [...this.stamped.values()].filter((version) => version.path === path).sort(byStamp);
  }

  committed(path) {
    return this.writes.filter((write) => write.path === path && write.version);
  }

  /** Follows each version's direct base only, and so checks the protocol's own summary of a version's ancestry. */
  descends(label, ancestor) {
    for (let version = this.stamped.get(label); version?.ancestors[0]; ) {
      const [stamp] = version.ancestors;
      version = this.stamped.get(labelOf({ stamp })) ?? this.stamped.get(labelOf({ stamp: justBelow(stamp) }));
      if (version?.label === ancestor) return true;
    }
    return false;
  }

  isReplaced({ label, path, stamp }) {
    const counts = (other) => other.size === undefined || this.saved.has(other.label);
    const replaces = (other) =>
      this.keepsLosers ? this.descends(other.label, label) : compareStamps(other.stamp, stamp) > 0;
    return this.versionsOf(path).some((other) => counts(other) && replaces(other));
  }

  holdersOf(label, kind = 'sound') {
    return [...this.disks.values()].filter((disk) => disk[kind].includes(label)).length;
  }

  /** Checked at each deletion of a sound copy, since a later write would hide the loss. */
  onDeleted(label, client) {
    const version = this.writes.find((write) => write.version?.label === label)?.version;
    if (version?.size === undefined || this.holdersOf(label) > 0) return;
    if (this.resolved.has(label) || this.isReplaced(version)) return;
    const harmedAt = this.harmedAt.get(label);
    if (harmedAt !== undefined) {
      // Another copy was sound when this client asked about it. Or this is a reader's, which any newer version ends.
      if (this.askedAt.get(`${client} ${version.path}`)?.some((at) => at <= harmedAt)) return;
      if (this.versionsOf(version.path).at(-1) !== version) return;
    }
    assert.fail(`${client} dropped the last sound copy of write ${version.size}`);
  }

  onSuperseded({ version, by, mine }) {
    assert.equal(this.stamped.get(version).size, mine?.length);
    const isFalse = this.keepsLosers && this.descends(by, version);
    assert(!isFalse, `write ${mine?.length} was said to lose to a version that was built on it`);
    this.reported.add(version);
    this.counts.events++;
  }

  /** The oldest version at or above `floor` that a read could have returned `data` from. */
  explain(path, data, floor) {
    assert(!data || data.every((byte) => byte === data.length % 251), `${path} has mixed content`);
    if (!data && !floor) return undefined;
    const version = this.versionsOf(path).find((v) => v.size === data?.length && compareStamps(v.stamp, floor) >= 0);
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

  /** A file may be unreadable only if a fault has taken every copy of a version, and no newer write is to be had. */
  checkUnreadable(path) {
    const isLost = ({ label, size }) => size !== undefined && this.harmedAt.has(label) && this.holdersOf(label) === 0;
    const lost = this.versionsOf(path).findLast(isLost);
    assert(lost, `${path} cannot be read, although no version of it was destroyed`);
    assert(compareStamps(lost.stamp, this.#newestSurvivor(path)) > 0, `${path} cannot be read from its sound copy`);
  }

  /** The file has ended as its newest write or removal, and each other write was built on or reported. */
  checkFates(path, finalData, { noLostUpdates }) {
    const committed = this.committed(path);
    this.explain(path, finalData, this.#newestSurvivor(path));
    for (const { size, version } of committed) {
      const isOver = this.reported.has(version.label) || this.isReplaced(version) || this.harmedAt.has(version.label);
      assert(size === undefined || size === finalData?.length || isOver, `write ${size} vanished silently`);
    }
    if (!noLostUpdates) return;
    const bases = committed.map(({ base }) => base).filter((base) => base !== undefined);
    assert.equal(new Set(bases).size, bases.length, `two closes of ${path} were committed on one version`);
  }

  /** One client lists each write that lost, and those and the newest have their number of copies. */
  checkKeepers(path, newest, listed, copies) {
    assert.equal(new Set(listed).size, listed.length, 'two clients answer for one conflict');
    for (const { size, version } of this.committed(path)) {
      const { label } = version;
      const isNewest = label === newest;
      const isOver = this.resolved.has(label) || this.isReplaced(version) || this.harmedAt.has(label);
      if (size === undefined || (isOver && !isNewest)) continue;
      assert(isNewest || listed.includes(label), `no client lists the conflict of write ${size}`);
      assert(this.holdersOf(label, 'all') >= copies, `write ${size} has too few copies`);
    }
  }

  #newestSurvivor(path) {
    const isIntact = (version) =>
      this.saved.has(version.label) && !this.harmedAt.has(version.label) && !this.isReplaced(version);
    const survives = (version) =>
      !this.reported.has(version.label) && (this.holdersOf(version.label) > 0 || isIntact(version));
    const versions = this.committed(path).map(({ version }) => version);
    return versions.filter(survives).sort(byStamp).at(-1)?.stamp;
  }
}
