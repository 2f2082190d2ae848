import { show } from '../../../core/errors.js';
import { isUnvalidated } from '../../../core/file-versions.js';
import { hashText } from '../../../core/hash.js';
import { byPath, isPath, joinPath, nameOf, parentOf } from '../../../core/paths.js';
import type { FileInfo } from '../../../core/storage.js';
import { LISTINGS_AT_ONCE, MAX_DEPTH, MAX_ENTRIES } from '../../limits.js';
import type { MountId } from '../mounts.js';
import { asPartial, isPartial, type TreeEntry } from '../tree/page.js';
import { Tree } from '../tree/tree.js';
import type { Listing, Listings } from './listings.js';

export type { Listing } from './listings.js';

/** How often a suspected loop is followed in one request. Servers follow 32 links or more. */
const LOOP_TURNS = 8;

interface Visit {
  readonly entry: TreeEntry;
  readonly depth: number;
  readonly above: Visit | undefined;
  /** A hash of the names in the directory, once it has been listed. */
  names?: number;
  isPartial?: boolean;
}

interface WalkOptions {
  readonly tree: Tree;
  readonly listings: Listings;
  readonly mount: MountId;
  readonly root: TreeEntry;
  /** With false, only `root` is listed. */
  readonly descends: boolean;
  onDone(): void;
}

/** One pass over an origin, or over one of its directories. It gathers how the origin differs from the tree. */
export class Walk {
  listed = 0;
  /** Directories that could not be listed and files that could not be looked up. They stay as they were. */
  failures = 0;
  failedListings = 0;
  /** Why the first of them failed. */
  problem: string | undefined;
  reachedRoot = false;
  /** Whether anything is known to have changed. A file without a validator only may have. */
  foundChange = false;
  readonly #options: WalkOptions;
  readonly #waiting: Visit[] = [];
  #changes = new Tree();
  #running = 0;
  #entries = 0;
  /** Whether the tree has been changed by a recheck since this walk began. */
  #isOvertaken = false;

  constructor(options: WalkOptions) {
    this.#options = options;
  }

  /** The directories that have been found and not yet listed. */
  get waiting(): number {
    return this.#waiting.length + this.#running;
  }

  begin(): void {
    const { tree, root } = this.#options;
    if (!tree.get(root.path)) this.#changes.set({ ...root, kind: 'unlisted' });
    this.#waiting.push({ entry: root, depth: 0, above: undefined });
    this.#advance();
  }

  /** A recheck has put a later listing of this directory in the tree, which this walk must not undo. */
  onOvertaken(directory: string): void {
    this.#isOvertaken = true;
    for (const { kind, path } of this.#changes.children(directory)) {
      if (kind === 'file' || kind === 'removed') this.#changes.delete(path);
    }
  }

  /** The changes since the last call. They must be applied to the tree at once. */
  takeChanges(): Tree {
    const { tree } = this.#options;
    const gathered = this.#changes;
    this.#changes = new Tree();
    if (!this.#isOvertaken) return gathered;
    const changes = new Tree();
    for (const change of gathered.entries()) {
      const parent = changes.get(parentOf(change.path)) ?? tree.get(parentOf(change.path));
      const hasPlace = change.path === '/' || parent?.kind === 'directory' || parent?.kind === 'unlisted';
      if (hasPlace && !(change.kind === 'unlisted' && tree.get(change.path)?.kind === 'directory')) changes.set(change);
    }
    return changes;
  }

  #advance(): void {
    while (this.#running < LISTINGS_AT_ONCE) {
      const visit = this.#waiting.pop();
      if (!visit) break;
      const { path } = visit.entry;
      if (visit.depth > MAX_DEPTH || this.#entries > MAX_ENTRIES) {
        this.#onFailure(path, `a walk stops at ${MAX_DEPTH} levels and ${MAX_ENTRIES} entries.`);
        continue;
      }
      const quiet = visit.depth > 0 && (visit.above?.isPartial || this.#kindOf(path) === 'forbidden');
      this.#list(path, quiet, (listing, reason) => this.#onListing(visit, listing, reason));
    }
    if (this.waiting === 0) this.#options.onDone();
  }

  #list(path: string, quiet: boolean, next: (listing: Listing, reason: string | undefined) => void): void {
    this.#running++;
    this.#options.listings.request({
      path,
      mount: this.#options.mount.path,
      quiet,
      next: (listing, reason) => {
        this.#running--;
        next(listing, reason);
        this.#advance();
      },
    });
  }

  /** Only the listing of its parent removes a directory. One that denies itself is in doubt, and stays as it was. */
  #onListing(visit: Visit, listing: Listing, reason: string | undefined): void {
    const { entry, above } = visit;
    if (typeof listing !== 'string') {
      this.#onNames(visit, listing);
      return;
    }
    const old = this.#options.tree.get(entry.path);
    const isMount = entry.path === this.#options.mount.path;
    if (listing === 'forbidden' && !isMount && old?.kind !== 'directory')
      this.#note(old, { ...entry, kind: 'forbidden' });
    // A page that someone wrote has a dead link. Edges ask the origin for what such a page leaves out, so nothing is lost.
    else if (listing === 'not-found' && above?.isPartial) {
      if (old) this.#remove(old);
      else this.#changes.delete(entry.path);
    } else this.#onFailure(entry.path, reason ?? listing);
  }

  /**
   * A web server does not show links, so a link to an ancestor looks like a directory with that ancestor's names. But so
   * does each level of a tree such as "00/00/00". Only a loop still has them when it is followed round and round.
   */
  #onNames(visit: Visit, infos: readonly FileInfo[]): void {
    const { path } = visit.entry;
    const children = entriesOf(path, infos);
    visit.names = hashOfNames(children);
    let twin = visit.above;
    while (twin && twin.names !== visit.names) twin = twin.above;
    if (!twin) {
      this.#onChildren(visit, children, infos);
      return;
    }
    const further = path + path.slice(twin.entry.path.replace(/\/$/, '').length).repeat(LOOP_TURNS);
    const cut = (): void => this.#onChildren({ ...visit, isPartial: true }, [], []);
    if (!isPath(further)) {
      cut();
      return;
    }
    this.#list(further, true, (listing, reason) => {
      const old = this.#options.tree.get(path);
      const wasWhole = old?.kind === 'directory' && !isPartial(old);
      if (listing === 'failed' || (listing === 'forbidden' && wasWhole)) this.#onFailure(path, reason ?? listing);
      else if (listing === 'forbidden') cut();
      else if (listing !== 'not-found' && hashOfNames(entriesOf(further, listing)) === visit.names) cut();
      else this.#onChildren(visit, children, infos);
    });
  }

  #onChildren(visit: Visit, children: readonly TreeEntry[], infos: readonly FileInfo[]): void {
    const { tree, mount, descends } = this.#options;
    const { entry, depth } = visit;
    this.listed++;
    this.reachedRoot = true;
    this.#entries += children.length;
    visit.isPartial ||= infos.some(({ hidesListing }) => hidesListing);
    const whole = { ...entry, kind: 'directory', modifiedAt: Math.max(0, entry.modifiedAt) } as const;
    this.#note(tree.get(entry.path), visit.isPartial ? asPartial(whole) : whole);
    const problems = new Map(infos.flatMap(({ path, problem }) => (problem ? [[nameOf(path), problem] as const] : [])));
    const before = new Map(tree.children(entry.path).map((child) => [child.path, child]));
    for (const child of children) {
      if (!mount.rules.admits(child.path, child.kind === 'file' ? 'file' : 'directory')) continue;
      const known = before.get(child.path);
      const problem = problems.get(nameOf(child.path));
      before.delete(child.path);
      if (problem !== undefined) this.#onProblem(child.path, problem);
      if (problem !== undefined && known) continue;
      if (child.kind === 'file') this.#note(known, child);
      else {
        if (!known || known.kind === 'file') this.#note(known, { ...child, kind: 'unlisted' });
        if (descends) this.#waiting.push({ entry: child, depth: depth + 1, above: visit });
      }
    }
    for (const gone of before.values()) this.#remove(gone);
  }

  #onFailure(path: string, reason: string): void {
    this.failedListings++;
    this.#onProblem(path, reason);
  }

  #onProblem(path: string, reason: string): void {
    this.failures++;
    this.problem ??= `${show(path)}: ${reason}`;
  }

  #kindOf(path: string): TreeEntry['kind'] | undefined {
    return this.#options.tree.get(path)?.kind;
  }

  #remove(old: TreeEntry): void {
    this.#note(old, { ...old, kind: 'removed' });
  }

  #note(old: TreeEntry | undefined, entry: TreeEntry): void {
    const { kind, size, modifiedAt, version } = entry;
    if (old?.kind === kind && old.version === version && old.size === size && old.modifiedAt === modifiedAt) return;
    this.foundChange ||= !(old?.kind === kind && isUnvalidated(version));
    this.#changes.set(entry);
  }
}

function hashOfNames(entries: readonly TreeEntry[]): number {
  return hashText(entries.map(({ path, kind }) => `${nameOf(path)}/${kind}`).join('/'));
}

/** Only a child's last name is used, so no listing can place anything outside its own directory. Sorted, once each. */
function entriesOf(directory: string, infos: readonly FileInfo[]): TreeEntry[] {
  const entries = new Map<string, TreeEntry>();
  for (const info of infos) {
    const path = joinPath(directory, nameOf(info.path));
    if (path === directory || !isPath(path)) continue;
    entries.set(path, {
      path,
      kind: info.kind === 'directory' ? 'directory' : 'file',
      size: info.size >= 0 && info.size <= Number.MAX_SAFE_INTEGER ? Math.round(info.size) : 0,
      modifiedAt: Number.isFinite(info.modifiedAt) ? info.modifiedAt : 0,
      version: String(info.version),
    });
  }
  return [...entries.values()].sort(byPath);
}
