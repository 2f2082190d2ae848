import type { NodeId } from '../../../core/adapters.js';
import type { InvariantCheck } from '../../../core/assert.js';
import { parentOf } from '../../../core/paths.js';
import type { PeerId } from '../../../core/peer.js';
import type { FileInfo } from '../../../core/storage.js';
import { ENTRY_BYTES, MAX_CATALOG_BYTES } from '../../limits.js';
import type { FileFacts } from '../../messages.js';
import { compareStamps, compareVersions, exists, type FileStamp, type FileVersion, labelOf } from '../../version.js';
import type { HybridClock } from './hybrid-clock.js';
import { VersionVector } from './version-vector.js';

/** What a server knows of one path. */
export interface Entry {
  readonly path: string;
  version: FileVersion | undefined;
  privilege: FileFacts['privilege'];
  /** This site's clients that have `version`. The first of them that has a lease is the site's final writer. */
  readonly holders: Set<PeerId>;
  /** This site's clients that must hear of the next version: the holders, and those that are fetching. */
  readonly readers: Set<PeerId>;
  /** The neighbours behind which there are copies. */
  readonly copiesToward: Set<NodeId>;
  /** The neighbours that have asked for the next version to be pushed, each with the client that is to get it. */
  orders: Map<NodeId, NodeId> | undefined;
}

/** `from` is the neighbour that told of the change, if one did. */
type Listener = (entry: Entry, changed: 'version' | 'privilege', from: NodeId | undefined) => void;

/** The newest version of every file that this server has heard of. It only ever moves forward. */
export class Catalog {
  readonly progress = new VersionVector();
  readonly #entries = new Map<string, Entry>();
  /** The paths directly in each directory that has a file somewhere below it. */
  readonly #children = new Map<string, Set<string>>();
  readonly #clock: HybridClock;
  readonly #root: NodeId;
  readonly #listener: Listener;
  #bytes = 0;

  constructor(clock: HybridClock, root: NodeId, listener: Listener) {
    this.#clock = clock;
    this.#root = root;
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

  /** The site that has the write privilege, or had it when this server last heard. */
  privilegedSite(path: string): NodeId {
    return this.#entries.get(path)?.privilege?.holder ?? this.#root;
  }

  /** Takes whatever is newer in `facts`. The version goes first, since a site that gets the privilege must know it. */
  merge({ path, version, privilege }: FileFacts, from?: NodeId): void {
    if (version) this.#mergeVersion(this.#entryOf(path), version, from);
    if (privilege) this.#mergePrivilege(this.#entryOf(path), privilege, from);
  }

  /** Drops an entry whose file does not exist. */
  forget(path: string): void {
    if (this.#entries.delete(path)) this.#bytes -= chargeOf(path);
  }

  list(directory: string): FileInfo[] {
    const infos: FileInfo[] = [];
    for (const path of [...(this.#children.get(directory) ?? [])].sort()) {
      const version = this.#entries.get(path)?.version;
      if (exists(version)) {
        infos.push({
          path,
          kind: 'file',
          size: version.size,
          modifiedAt: version.modifiedAt,
          version: labelOf(version),
        });
      }
      if (this.#children.has(path)) infos.push({ path, kind: 'directory', size: 0, modifiedAt: 0, version: '' });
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

  #mergeVersion(entry: Entry, version: FileVersion, from: NodeId | undefined): void {
    if (compareVersions(version, entry.version) <= 0) return;
    this.#clock.observe(version.stamp);
    // Suppose a client is away while its file is removed and the tombstone is collected, and then reports its old copy.
    // The version vector covers that version, so the server once knew of it, and the missing entry can only mean a
    // removal. A stand-in tombstone, stamped just above the old version, removes the file again.
    const unknown = !entry.version || isStandIn(entry.version);
    const dead = unknown && !isStandIn(version) && this.progress.covers(version.stamp);
    entry.version = dead ? { stamp: justAbove(version.stamp), modifiedAt: version.modifiedAt, ancestors: [] } : version;
    entry.orders = undefined;
    this.#index(entry.path);
    this.#listener(entry, 'version', dead ? undefined : from);
  }

  #mergePrivilege(entry: Entry, privilege: NonNullable<Entry['privilege']>, from: NodeId | undefined): void {
    if (compareStamps(privilege.stamp, entry.privilege?.stamp) <= 0) return;
    this.#clock.observe(privilege.stamp);
    // An entry is collected only after its privilege has gone back to the root. So a privilege that the version vector
    // covers, but that the catalog lacks, is an old one, and the root has it now.
    const dead = !entry.privilege && privilege.holder !== this.#root && this.progress.covers(privilege.stamp);
    entry.privilege = dead ? { stamp: justAbove(privilege.stamp), holder: this.#root } : privilege;
    this.#listener(entry, 'privilege', dead ? undefined : from);
  }

  #entryOf(path: string): Entry {
    let entry = this.#entries.get(path);
    if (!entry) {
      const nobody = { holders: new Set<PeerId>(), readers: new Set<PeerId>(), copiesToward: new Set<NodeId>() };
      entry = { path, version: undefined, privilege: undefined, orders: undefined, ...nobody };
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

export function factsOf({ path, version, privilege }: Entry): FileFacts {
  return { path, version, privilege };
}

/**
 * Whether `version` is a stand-in: a tombstone that the server made up when an old copy of a removed file came back,
 * after the real tombstone was collected. It is recognised by having no ancestors, since a real removal has at least
 * one.
 *
 * Suppose a file had the versions 1 and 2, and was removed at 3. A client brings back 1, and gets a stand-in just above
 * 1. Then another brings back 2, which is above that stand-in but was removed too. So a stand-in counts as knowing
 * nothing of the file, and 2 gets a stand-in of its own.
 */
function isStandIn(version: FileVersion): boolean {
  return version.size === undefined && version.ancestors.length === 0;
}

function justAbove(stamp: FileStamp): FileStamp {
  return { ...stamp, run: stamp.run + 1 };
}

function chargeOf(path: string): number {
  return ENTRY_BYTES + 3 * path.length;
}
