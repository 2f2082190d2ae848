import type { NodeId } from '../../../core/adapters.js';
import type { InvariantCheck } from '../../../core/assert.js';
import { parentOf } from '../../../core/paths.js';
import type { PeerId } from '../../../core/peer.js';
import type { FileInfo } from '../../../core/storage.js';
import { ENTRY_BYTES, MAX_CATALOG_BYTES, MAX_RESOLUTIONS } from '../../limits.js';
import type { FileFacts, Message } from '../../messages.js';
import {
  compareStamps,
  compareVersions,
  directoryInfo,
  exists,
  type FileStamp,
  type FileVersion,
  infoOf,
  isStandIn,
  justAbove,
  labelOf,
} from '../../version.js';
import type { HybridClock } from './hybrid-clock.js';
import { OldRemovals, standInOf } from './old-removals.js';
import type { Tree } from './tree.js';
import { VersionVector } from './version-vector.js';

/** What a server knows of one path. */
export interface Entry {
  readonly path: string;
  version: FileVersion | undefined;
  privilege: FileFacts['privilege'];
  resolved: FileFacts['resolved'];
  missing: FileFacts['missing'];
  /** This site's clients that had `version` when their sessions ended, and have not been back. */
  absentHolders: Set<PeerId> | undefined;
  /** This site's clients that have `version`. The first of them that has a lease is the site's final writer. */
  readonly holders: Set<PeerId>;
  /** This site's clients that must hear of the next version: the holders, and those that are fetching. */
  readonly readers: Set<PeerId>;
  /** The neighbours behind which there are copies. */
  readonly copiesToward: Set<NodeId>;
  /** The neighbours that have asked for the next version to be pushed, each with the client that is to get it. */
  orders: Map<NodeId, NodeId> | undefined;
}

/** Which of an entry's facts has changed. */
export type Change = 'version' | 'privilege' | 'resolved' | 'missing';

/** `from` is the neighbour that told of the change, if one did. */
type Listener = (entry: Entry, changed: Change, from: NodeId | undefined) => void;

/** The newest version of every file that this server has heard of. It only ever moves forward. */
export class Catalog {
  readonly progress = new VersionVector();
  readonly oldRemovals = new OldRemovals();
  readonly #entries = new Map<string, Entry>();
  /** The paths directly in each directory that has a file somewhere below it. */
  readonly #children = new Map<string, Set<string>>();
  readonly #clock: HybridClock;
  readonly #tree: Tree;
  readonly #listener: Listener;
  #bytes = 0;

  constructor(clock: HybridClock, tree: Tree, listener: Listener) {
    this.#clock = clock;
    this.#tree = tree;
    this.#listener = listener;
  }

  get size(): number {
    return this.#entries.size;
  }

  get(path: string): Entry | undefined {
    return this.#entries.get(path);
  }

  entries(): Iterable<Entry> {
    return this.#entries.values();
  }

  hasRoomFor(path: string): boolean {
    return this.#entries.has(path) || this.#bytes + chargeOf(path) <= MAX_CATALOG_BYTES;
  }

  /**
   * The site that has the write privilege, or had it when this server last heard. That of a site which has been retired,
   * or has moved to another id, is the root's. No server uses a privilege before all sites agree on the links.
   */
  privilegedSite(path: string): NodeId {
    const holder = this.#entries.get(path)?.privilege?.holder;
    return holder !== undefined && this.#tree.sites.includes(holder) ? holder : this.#tree.root;
  }

  /** Takes whatever is newer in `facts`. The version goes first, since a site that gets the privilege must know it. */
  merge({ path, version, privilege, resolved, missing }: FileFacts, from?: NodeId): void {
    if (version) this.#mergeVersion(this.#entryOf(path), version, from);
    if (privilege) this.#mergePrivilege(this.#entryOf(path), privilege, from);
    if (resolved?.length) this.#mergeResolved(this.#entryOf(path), resolved, from);
    if (missing) this.#mergeMissing(this.#entryOf(path), missing, from);
  }

  /** Takes note of a collected tombstone. A catalog that came from a backup may still have the file. */
  mergeOldRemoval(facts: FileFacts): void {
    this.oldRemovals.add(facts);
    const standIn = this.oldRemovals.standInFor(facts.path);
    if (standIn && exists(this.get(facts.path)?.version)) this.merge({ path: facts.path, version: standIn });
  }

  /** Drops an entry whose file does not exist. */
  forget(entry: Entry): void {
    const { path, version, resolved } = entry;
    this.oldRemovals.add({ path, version, resolved });
    if (this.#entries.delete(path)) this.#bytes -= chargeOf(path);
  }

  isResolved(path: string, stamp: FileStamp): boolean {
    return [this.get(path), this.oldRemovals.get(path)].some((facts) =>
      facts?.resolved?.some((each) => compareStamps(each.stamp, stamp) === 0),
    );
  }

  /** A file that no client has is left out, unless `all` is set. */
  list({ path: directory, only, all }: Message<'list'>): FileInfo[] {
    const infos: FileInfo[] = [];
    for (const path of only === undefined ? [...(this.#children.get(directory) ?? [])].sort() : [only]) {
      const version = this.#entries.get(path)?.version;
      if (exists(version) && (all || this.#showsFile(path))) infos.push(infoOf(path, version));
      if (all ? this.#children.has(path) : this.#showsDirectory(path)) infos.push(directoryInfo(path));
    }
    return infos;
  }

  checkInvariants(check: InvariantCheck): void {
    let bytes = 0;
    for (const { path, version } of this.#entries.values()) {
      bytes += chargeOf(path);
      check.that(!exists(version) || this.#isListed(path), 'a file that exists is listed in its directory', path);
    }
    check.that(bytes === this.#bytes, "the catalog's size is the sum of its entries' charges");
    for (const [directory, children] of this.#children) {
      check.that(
        children.size > 0 && (directory === '/' || this.#isListed(directory)),
        'a directory has children, and is listed in its parent',
        directory,
      );
      for (const path of children) {
        check.that(exists(this.get(path)?.version) || this.#children.has(path), 'whatever is listed exists', path);
      }
    }
  }

  #isListed(path: string): boolean {
    return this.#children.get(parentOf(path))?.has(path) === true;
  }

  #showsFile(path: string): boolean {
    const entry = this.#entries.get(path);
    return exists(entry?.version) && !isMissing(entry);
  }

  #showsDirectory(path: string): boolean {
    for (const child of this.#children.get(path) ?? []) {
      if (this.#showsFile(child) || this.#showsDirectory(child)) return true;
    }
    return false;
  }

  #mergeVersion(entry: Entry, version: FileVersion, from: NodeId | undefined): void {
    if (compareVersions(version, entry.version) <= 0) return;
    const standIn = this.#standInFor(entry, version);
    entry.version = standIn ?? version;
    this.#clock.observe(entry.version.stamp);
    entry.orders = undefined;
    entry.absentHolders = undefined;
    this.#index(entry.path);
    this.#listener(entry, 'version', standIn ? undefined : from);
  }

  /**
   * Suppose a client is away while its file is removed and the tombstone is collected, and then reports its old copy.
   * Returns the tombstone that removes the file again, if there is evidence of the removal: a record of it, or else the
   * version vector. If that covers the version, the server once knew of it, so only a removal can have taken the entry.
   */
  #standInFor(entry: Entry, version: FileVersion): FileVersion | undefined {
    if (isStandIn(version)) return undefined;
    const recorded = this.oldRemovals.standInFor(entry.path);
    if (compareVersions(version, recorded) < 0) return recorded;
    // Suppose a file had the versions 1 and 2, and was removed at 3. A client brings back 1, and gets a stand-in just
    // above 1. Then another brings back 2, which is above that stand-in but was removed too. So a stand-in counts as
    // knowing nothing of the file, and 2 gets a stand-in of its own.
    if ((entry.version && !isStandIn(entry.version)) || !this.progress.covers(version.stamp)) return undefined;
    return exists(version)
      ? { stamp: justAbove(version.stamp), modifiedAt: version.modifiedAt, ancestors: [] }
      : standInOf(version);
  }

  #mergeResolved(entry: Entry, resolved: NonNullable<Entry['resolved']>, from: NodeId | undefined): void {
    const before = entry.resolved ?? [];
    const known = new Set(before.map(labelOf));
    const added = resolved.filter((each) => !known.has(labelOf(each)));
    const latest = [...before, ...added]
      .sort((a, b) => b.time - a.time || compareStamps(b.stamp, a.stamp))
      .slice(0, MAX_RESOLUTIONS);
    if (!added.some((each) => latest.includes(each))) return;
    entry.resolved = latest;
    this.#listener(entry, 'resolved', from);
  }

  #mergeMissing(entry: Entry, missing: NonNullable<Entry['missing']>, from: NodeId | undefined): void {
    if (compareStamps(missing.stamp, entry.missing?.stamp) <= 0) return;
    this.#clock.observe(missing.stamp);
    entry.missing = missing;
    this.#listener(entry, 'missing', from);
  }

  #mergePrivilege(entry: Entry, privilege: NonNullable<Entry['privilege']>, from: NodeId | undefined): void {
    if (compareStamps(privilege.stamp, entry.privilege?.stamp) <= 0) return;
    this.#clock.observe(privilege.stamp);
    // An entry is collected only after its privilege has gone back to the root. So a privilege that the version vector
    // covers, but that the catalog lacks, is an old one, and the root has it now.
    const { root } = this.#tree;
    const dead = !entry.privilege && privilege.holder !== root && this.progress.covers(privilege.stamp);
    entry.privilege = dead ? { stamp: justAbove(privilege.stamp), holder: root } : privilege;
    this.#listener(entry, 'privilege', dead ? undefined : from);
  }

  #entryOf(path: string): Entry {
    let entry = this.#entries.get(path);
    if (!entry) {
      const nobody = { holders: new Set<PeerId>(), readers: new Set<PeerId>(), copiesToward: new Set<NodeId>() };
      const noFacts = { version: undefined, privilege: undefined, resolved: undefined, missing: undefined };
      entry = { path, orders: undefined, absentHolders: undefined, ...noFacts, ...nobody };
      this.#entries.set(path, entry);
      this.#bytes += chargeOf(path);
    }
    return entry;
  }

  #index(changed: string): void {
    for (let path = changed; path !== '/' && path !== ''; path = parentOf(path)) {
      const siblings = this.#children.get(parentOf(path)) ?? new Set();
      const listed = exists(this.#entries.get(path)?.version) || this.#children.has(path);
      if (listed === siblings.has(path)) return;
      if (listed) siblings.add(path);
      else siblings.delete(path);
      if (siblings.size > 0) this.#children.set(parentOf(path), siblings);
      else this.#children.delete(parentOf(path));
    }
  }
}

export function factsOf({ path, version, privilege, resolved, missing }: Entry): FileFacts {
  return { path, version, privilege, resolved, missing };
}

/** Whether a census has found that no client has the newest version, and none has reported it since. */
export function isMissing({ version, missing }: Entry): boolean {
  return version !== undefined && compareStamps(missing?.of, version.stamp) === 0;
}

function chargeOf(path: string): number {
  return ENTRY_BYTES + 3 * path.length;
}
