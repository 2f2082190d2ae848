import { bytes, list, recordOf, text, uint } from '../../../core/encoding/fields.js';
import type { TreeEntry } from './page.js';
import { Tree } from './tree.js';

/** Names one state of a tree. Each start of a directory server has an epoch of its own, so no two states share a name. */
export interface TreePosition {
  readonly epoch: string;
  readonly sequence: number;
}

/** The entries that were added, changed or removed between two states, as pages. */
export interface TreeUpdate {
  readonly from: TreePosition;
  readonly to: TreePosition;
  readonly pages: readonly Uint8Array[];
}

/** A whole tree, as pages of sorted entries. */
export interface TreeSnapshot {
  readonly position: TreePosition;
  readonly pages: readonly Uint8Array[];
}

export const position = recordOf<TreePosition>({ epoch: text, sequence: uint });
export const pages = list(bytes);
export const updateShape = { from: position, to: position, pages } as const;

export function samePosition(a: TreePosition | undefined, b: TreePosition): boolean {
  return a?.epoch === b.epoch && a.sequence === b.sequence;
}

export function bytesOf(pages: readonly Uint8Array[]): number {
  return pages.reduce((sum, page) => sum + page.length, 0);
}

/**
 * Applies an update's pages. `onChange` hears of each path that was touched, also inside a removed directory, and of each
 * entry that was removed or replaced.
 */
export function applyChanges(
  tree: Tree,
  pages: readonly Uint8Array[],
  onChange?: (path: string, gone?: TreeEntry) => void,
): void {
  const changes = new Tree(pages);
  const remove = (entry: TreeEntry): void => {
    if (entry.kind !== 'file') for (const child of tree.children(entry.path)) remove(child);
    tree.delete(entry.path);
    onChange?.(entry.path, entry);
  };
  for (const change of changes.entries()) {
    const old = tree.get(change.path);
    if (old && change.kind !== 'directory' && change.kind !== 'unlisted') remove(old);
    if (old?.kind === 'unlisted' && change.kind === 'directory') {
      // A directory's first listing names all its children. A child that it lacks was kept by `inherit`, and is gone.
      for (const child of tree.children(old.path)) if (!changes.get(child.path)) remove(child);
    }
    if (change.kind !== 'removed') tree.set(change);
    onChange?.(change.path);
  }
  tree.pack();
}

/**
 * Fills in the directories that `tree` has never listed from an older tree, so that a directory server that starts
 * while an origin is down takes nothing from an edge. They stay `unlisted`: the first real listing overrules them.
 */
export function inherit(tree: Tree, older: Tree): void {
  const open: string[] = [];
  for (const entry of tree.entries()) if (entry.kind === 'unlisted') open.push(entry.path);
  for (let path = open.pop(); path !== undefined; path = open.pop()) {
    for (const child of older.children(path)) {
      tree.set(child.kind === 'directory' ? { ...child, kind: 'unlisted' } : child);
      if (child.kind !== 'file') open.push(child.path);
    }
  }
}
