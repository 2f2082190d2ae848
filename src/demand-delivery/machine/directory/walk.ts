import { byPath, isPath, joinPath, nameOf } from '../../../core/paths.js';
import type { FileInfo } from '../../../core/storage.js';
import { LISTINGS_AT_ONCE, MAX_DEPTH, MAX_ENTRIES } from '../../limits.js';
import type { TreeEntry } from '../tree/page.js';
import { Tree } from '../tree/tree.js';

/** What came of listing a directory. */
export type Listing = readonly FileInfo[] | 'not-found' | 'forbidden' | 'failed';

interface Visit {
  readonly entry: TreeEntry;
  readonly old: TreeEntry | undefined;
  readonly depth: number;
}

/** One pass over one origin. It gathers how the origin differs from the tree, which it leaves as it is. */
export class Walk {
  readonly changes = new Tree();
  failedListings = 0;
  readonly #tree: Tree;
  readonly #waiting: Visit[];
  readonly #listing = new Map<string, Visit>();
  #entries = 0;

  constructor(tree: Tree, mount: TreeEntry) {
    this.#tree = tree;
    this.#waiting = [{ entry: mount, old: tree.get(mount.path), depth: 0 }];
  }

  get done(): boolean {
    return this.#waiting.length + this.#listing.size === 0;
  }

  /** The directories to list now. */
  *advance(): Generator<string> {
    while (this.#listing.size < LISTINGS_AT_ONCE) {
      const visit = this.#waiting.pop();
      if (!visit) return;
      if (visit.depth > MAX_DEPTH || this.#entries > MAX_ENTRIES) this.#onFailure(visit);
      else {
        this.#listing.set(visit.entry.path, visit);
        yield visit.entry.path;
      }
    }
  }

  onListing(path: string, listing: Listing): void {
    const visit = this.#listing.get(path);
    if (!visit) return;
    this.#listing.delete(path);
    if (typeof listing !== 'string') this.#onChildren(visit, listing);
    // An origin that denies its own root is misconfigured or half started. That must not empty every edge.
    else if (listing === 'failed' || visit.depth === 0) this.#onFailure(visit);
    else if (listing === 'forbidden') this.#note(visit.old, { ...visit.entry, kind: 'forbidden' });
    else if (visit.old) this.changes.set({ ...visit.old, kind: 'removed' });
  }

  #onFailure({ entry, old }: Visit): void {
    this.failedListings++;
    if (!old || old.kind === 'file') this.changes.set({ ...entry, kind: 'unlisted' });
  }

  #onChildren({ entry, old, depth }: Visit, infos: readonly FileInfo[]): void {
    this.#note(old, entry);
    const before = new Map(this.#tree.children(entry.path).map((child) => [child.path, child]));
    for (const child of entriesOf(entry.path, infos)) {
      const known = before.get(child.path);
      before.delete(child.path);
      if (child.kind === 'file') this.#note(known, child);
      else this.#waiting.push({ entry: child, old: known, depth: depth + 1 });
    }
    for (const gone of before.values()) this.changes.set({ ...gone, kind: 'removed' });
    this.#entries += infos.length;
  }

  #note(old: TreeEntry | undefined, entry: TreeEntry): void {
    const { kind, size, modifiedAt, version } = entry;
    if (old?.kind === kind && old.version === version && old.size === size && old.modifiedAt === modifiedAt) return;
    this.changes.set(entry);
  }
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
