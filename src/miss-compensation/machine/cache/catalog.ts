import type { InvariantCheck } from '../../../core/assert.js';
import { byPath, foldPath, parentOf } from '../../../core/paths.js';
import type { FileInfo } from '../../../core/storage.js';
import {
  type Fact,
  fileInfo,
  impliedDirectory,
  type OfflineBlob,
  type OfflineFileRecord,
  type OfflineListing,
} from '../../records.js';

/** A listing with its children by path. `leftOut` is as the origin gave it, and is not kept in the store. */
type Directory = Omit<OfflineListing, 'children'> & {
  readonly children: ReadonlyMap<string, FileInfo>;
  readonly leftOut?: readonly string[] | undefined;
};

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
  /** The stamp of the latest removal in the log that waits for the writes before it. */
  latestRemoval = 0;
  /** The paths of records by their folded form. One that is its own folded form is left out, to save memory. */
  readonly #spellings = new Map<string, readonly string[]>();
  /** For each directory, the children at or below which there is a record. */
  readonly #branches = new Map<string, Set<string>>();
  /** By hash, how many writes in the log have that content. */
  readonly #logged = new Map<string, number>();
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
    const { path, change } = record;
    if (!this.files.has(path)) this.#respell(path, (known) => [...known, path]);
    if (change && (change.base !== undefined || change.inDoubt.length > 0 || change.since !== undefined)) {
      this.latestRemoval = Math.max(this.latestRemoval, change.content ? (change.removedAt ?? 0) : change.stamp);
    }
    this.#countLogged(this.files.get(path), -1);
    this.#countLogged(record, 1);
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

  /** Whether a write in the log, to any path but `except`, has the content with this hash. */
  isLogged(sha256: string, except: string): boolean {
    return (this.#logged.get(sha256) ?? 0) > (this.files.get(except)?.change?.content?.sha256 === sha256 ? 1 : 0);
  }

  forget(path: string): void {
    this.#countLogged(this.files.get(path), -1);
    this.files.delete(path);
    this.unchecked.delete(path);
    this.#respell(path, (known) => known.filter((each) => each !== path));
    for (let child = path; child !== '/'; child = parentOf(child)) {
      if (this.files.has(child) || this.#branches.has(child)) break;
      const siblings = this.#branches.get(parentOf(child));
      siblings?.delete(child);
      if (siblings?.size === 0) this.#branches.delete(parentOf(child));
    }
  }

  putListing(listing: OfflineListing & Pick<Directory, 'leftOut'>): void {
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
    return denial ? { ...denial, path, exists: false, children: new Map(), leftOut: undefined } : own;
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
    const listing = this.listingOf(directory);
    const branches = this.#branches.get(directory);
    const children: FileInfo[] = [];
    for (const path of new Set([...(listing?.children.keys() ?? []), ...(branches ?? [])])) {
      const listed = listing?.children.get(path);
      const entry = listed?.kind === 'file' && !branches?.has(path) ? listed : this.#entryIn(listing, path, view);
      if (entry && !this.#isSecondName(path, path)) children.push(entry);
    }
    return children.sort(byPath);
  }

  /** The file or directory at `path`, if one is known. */
  entryAt(path: string, view: View): FileInfo | undefined {
    return this.#entryIn(this.listingOf(parentOf(path)), path, view);
  }

  /** What the listing of its parent has at `path`, whatever has been learnt since. */
  listedAt(path: string): FileInfo | undefined {
    return this.directories.get(parentOf(path))?.children.get(path);
  }

  holdsFiles(directory: string, view: View): boolean {
    for (const path of this.recordsBelow(directory)) {
      if (this.fileAt(path, view) && !this.#isSecondName(path, directory)) return true;
    }
    return false;
  }

  /** Whether the removal of a directory at or above `path` waits in the log. */
  isInRemovedDirectory(path: string): boolean {
    for (let above = path; above !== '/'; above = parentOf(above)) {
      if (this.files.get(above)?.change?.isDirectory) return true;
    }
    return false;
  }

  /** The other paths with a record that an origin which folds names would take for `path`. */
  twinsOf(path: string): string[] {
    const folded = foldPath(path);
    return [folded, ...(this.#spellings.get(folded) ?? [])].filter((twin) => twin !== path && this.files.has(twin));
  }

  /** The paths at which the origin is known to have a file. */
  *knownFiles(): Generator<string> {
    for (const path of this.files.keys()) if (this.fileAt(path, 'clean')) yield path;
    for (const { children } of this.directories.values()) {
      for (const path of children.keys()) if (!this.files.has(path) && this.fileAt(path, 'clean')) yield path;
    }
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

  #entryIn(parent: Directory | undefined, path: string, view: View): FileInfo | undefined {
    const file = this.fileAt(path, view);
    if (file) return file;
    const listed = parent?.children.get(path);
    if (listed?.kind !== 'directory') return this.holdsFiles(path, view) ? impliedDirectory(path) : undefined;
    const own = this.directories.get(path);
    const gone = own !== undefined && !own.exists && own.stamp > (parent?.stamp ?? 0);
    const removed = gone || (view === 'changed' && this.isInRemovedDirectory(path));
    return !removed || this.holdsFiles(path, view) ? listed : undefined;
  }

  /**
   * Whether the origin lists the file at `path` under another spelling of `name`, which is at or above `path`. A
   * listing must not show both: someone would remove what looks like a duplicate, and with it the only copy.
   */
  #isSecondName(path: string, name: string): boolean {
    const version = this.files.get(path)?.fact?.file?.version;
    if (version === undefined || this.changed.has(path)) return false;
    return this.twinsOf(path).some((twin) => {
      const [own, other] = divergenceOf(path, twin);
      const isListedOtherwise = own === name && !this.listedAt(own) && this.listedAt(other);
      return isListedOtherwise && this.fileAt(twin, 'changed')?.version === version;
    });
  }

  #countLogged(record: OfflineFileRecord | undefined, by: 1 | -1): void {
    const sha256 = record?.change?.content?.sha256;
    if (sha256 === undefined) return;
    const count = (this.#logged.get(sha256) ?? 0) + by;
    if (count > 0) this.#logged.set(sha256, count);
    else this.#logged.delete(sha256);
  }

  #respell(path: string, change: (known: readonly string[]) => readonly string[]): void {
    const folded = foldPath(path);
    if (folded === path) return;
    const spellings = change(this.#spellings.get(folded) ?? []);
    if (spellings.length > 0) this.#spellings.set(folded, spellings);
    else this.#spellings.delete(folded);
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

/** Cuts two paths of the same depth after the first name in which they differ. */
export function divergenceOf(a: string, b: string): [string, string] {
  return parentOf(a) === parentOf(b) ? [a, b] : divergenceOf(parentOf(a), parentOf(b));
}
