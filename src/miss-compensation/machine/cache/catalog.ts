import type { InvariantCheck } from '../../../core/assert.js';
import { byPath, parentOf } from '../../../core/paths.js';
import type { FileInfo } from '../../../core/storage.js';
import {
  type Fact,
  fileInfo,
  impliedDirectory,
  type OfflineBlob,
  type OfflineFileRecord,
  type OfflineListing,
} from '../../records.js';

/** A listing with its children by path. */
type Directory = Omit<OfflineListing, 'children'> & { readonly children: ReadonlyMap<string, FileInfo> };

/**
 * Which tree to look at: the `clean` one as the origin is known to have it, or that with the `changed` files on top.
 */
type View = 'clean' | 'changed';

/**
 * What the cache knows of the origin's tree, in memory: a record for each file that it has dealt with, and listings of
 * directories. A file's record and the listings above it may disagree. Each has a stamp from one counter, and the one
 * with the higher stamp holds.
 */
export class Catalog {
  readonly files = new Map<string, OfflineFileRecord>();
  readonly directories = new Map<string, Directory>();
  /** The paths that have a change, and those that have an unchecked copy. */
  readonly changed = new Set<string>();
  readonly unchecked = new Set<string>();
  /** The paths whose record says that there is no file because the origin showed a directory. Not kept in the store. */
  readonly shownAsDirectory = new Set<string>();
  /** For each directory, the children at or below which there is a record. */
  readonly #branches = new Map<string, Set<string>>();
  #listedNames = 0;
  #stamp = 0;

  /** How many names the records and listings hold. `maxKnownNames` bounds it. */
  get names(): number {
    return this.files.size + this.directories.size + this.#listedNames;
  }

  nextStamp(): number {
    return ++this.#stamp;
  }

  put(record: OfflineFileRecord): void {
    const { path } = record;
    this.files.set(path, record);
    this.#stamp = Math.max(this.#stamp, record.fact?.stamp ?? 0, record.change?.stamp ?? 0);
    this.changed[record.change ? 'add' : 'delete'](path);
    this.unchecked[record.unchecked ? 'add' : 'delete'](path);
    for (let child = path; child !== '/'; child = parentOf(child)) {
      const siblings = this.#branches.get(parentOf(child)) ?? new Set();
      if (siblings.has(child)) break;
      this.#branches.set(parentOf(child), siblings.add(child));
    }
  }

  forget(path: string): void {
    this.files.delete(path);
    this.unchecked.delete(path);
    this.shownAsDirectory.delete(path);
    for (let child = path; child !== '/'; child = parentOf(child)) {
      if (this.files.has(child) || this.#branches.has(child)) break;
      const siblings = this.#branches.get(parentOf(child));
      siblings?.delete(child);
      if (siblings?.size === 0) this.#branches.delete(parentOf(child));
    }
  }

  putListing(listing: OfflineListing): void {
    this.forgetListing(listing.path);
    const children = new Map<string, FileInfo>();
    for (const child of listing.children) children.set(child.path, child);
    this.directories.set(listing.path, { ...listing, children });
    this.#listedNames += children.size;
    this.#stamp = Math.max(this.#stamp, listing.stamp);
  }

  forgetListing(path: string): void {
    this.#listedNames -= this.directories.get(path)?.children.size ?? 0;
    this.directories.delete(path);
  }

  /**
   * What is known of the file at `path`, from its record or from a later listing. Undefined if nothing is. A listing
   * from a member or a bundle may be old, so it never shows that a file is missing.
   */
  factOn(path: string): Fact | undefined {
    const own = this.files.get(path)?.fact;
    const parent = this.directories.get(parentOf(path));
    const listed = parent?.children.get(path);
    const file = listed?.kind === 'file' ? listed : undefined;
    const overrules = parent?.fromOrigin ? parent.stamp > (own?.stamp ?? -1) : !own && file;
    const best = parent && overrules ? factFrom(parent, file) : own;
    const denial = this.#denialOf(parentOf(path), best?.stamp ?? -1);
    return denial ? factFrom(denial, undefined) : best;
  }

  /**
   * The listing of the directory at `path`, or an empty one if a later listing above shows that the directory is gone.
   * It does not include what has been learnt of single files since: `childrenOf` does.
   */
  listingOf(path: string): Directory | undefined {
    const own = this.directories.get(path);
    const denial = this.#denialOf(path, own?.stamp ?? -1);
    return denial ? { ...denial, path, exists: false, children: new Map() } : own;
  }

  /**
   * The copy of a file, if the file has no change and the copy is not known to be out of date. No other copy is served
   * or shared.
   */
  cleanCopy(path: string): { readonly fact: Fact; readonly file: FileInfo; readonly copy: OfflineBlob } | undefined {
    const { fact, copy, change } = this.files.get(path) ?? {};
    if (change || !copy || !fact?.file || this.factOn(path)?.file?.version !== fact.file.version) return undefined;
    return { fact, file: fileInfo(path, fact.file), copy };
  }

  /** The file at `path`, if one is known. A changed file has a version that no origin has. */
  fileAt(path: string, view: View): FileInfo | undefined {
    const change = view === 'changed' ? this.files.get(path)?.change : undefined;
    const status = this.factOn(path)?.file;
    if (!change) return status && fileInfo(path, status);
    if (!change.content) return undefined;
    const { size, sha256 } = change.content;
    return fileInfo(path, { size, modifiedAt: status?.modifiedAt ?? 0, version: `changed:${sha256}` });
  }

  /** All that is known to be in a directory, sorted. It is complete only if `listingOf` has an answer. */
  childrenOf(directory: string, view: View): FileInfo[] {
    const children = new Map(this.listingOf(directory)?.children);
    for (const path of this.#branches.get(directory) ?? []) {
      const file = this.fileAt(path, view);
      if (file) children.set(path, file);
      else if (children.get(path)?.kind === 'directory') continue;
      else if (this.holdsFiles(path, view)) children.set(path, impliedDirectory(path));
      else children.delete(path);
    }
    return [...children.values()].sort(byPath);
  }

  holdsFiles(directory: string, view: View): boolean {
    for (const path of this.recordsBelow(directory)) if (this.fileAt(path, view)) return true;
    return false;
  }

  *recordsBelow(directory: string): Generator<string> {
    for (const path of this.#branches.get(directory) ?? []) {
      if (this.files.has(path)) yield path;
      if (this.#branches.has(path)) yield* this.recordsBelow(path);
    }
  }

  /** Checks that the indexes and counters agree with the records and listings. */
  checkInvariants(check: InvariantCheck): void {
    for (const [path, { fact, change, unchecked }] of this.files) {
      check.that(this.changed.has(path) === (change !== undefined), 'the log lists exactly the changed files', path);
      check.that(this.unchecked.has(path) === (unchecked === true), 'exactly the unchecked copies are listed', path);
      check.that(Math.max(fact?.stamp ?? 0, change?.stamp ?? 0) <= this.#stamp, 'the next stamp is the highest', path);
      const indexed = path === '/' || this.#branches.get(parentOf(path))?.has(path) === true;
      check.that(indexed, 'a record can be found from its directory', path);
    }
    for (const path of [...this.changed, ...this.unchecked]) {
      check.that(this.files.has(path), 'a changed or unchecked file has a record', path);
    }
    const listedNames = [...this.directories.values()].reduce((sum, { children }) => sum + children.size, 0);
    check.that(listedNames === this.#listedNames, 'the count of listed names agrees with the listings');
  }

  /**
   * Looks above `directory` for a listing that shows that it does not exist. Only listings from the origin with a stamp
   * above `stamp` count, and the newest of them is returned.
   */
  #denialOf(directory: string, stamp: number): Directory | undefined {
    let newest: Directory | undefined;
    for (let child = directory; child !== '/'; child = parentOf(child)) {
      const above = this.directories.get(parentOf(child));
      if (!above?.fromOrigin || above.stamp <= (newest?.stamp ?? stamp)) continue;
      if (above.children.get(child)?.kind !== 'directory') newest = above;
    }
    return newest;
  }
}

function factFrom({ stamp, learnedAt, fromOrigin }: Directory, file: FileInfo | undefined): Fact {
  return { stamp, learnedAt, fromOrigin, file };
}
