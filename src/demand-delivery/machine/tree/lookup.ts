import { CoveyError, show } from '../../../core/errors.js';
import { parentOf } from '../../../core/paths.js';
import type { FileInfo } from '../../../core/storage.js';
import type { TreeEntry } from './page.js';
import type { Tree } from './tree.js';

/** The entry at `path`, or else that of the closest directory above it. */
export function nearest(tree: Tree, path: string): TreeEntry | undefined {
  for (let above = path; ; above = parentOf(above)) {
    const entry = tree.get(above);
    if (entry || above === '/') return entry;
  }
}

/** Undefined only where the path is known not to exist. */
export function lookUp(tree: Tree, path: string): FileInfo | undefined {
  const entry = nearest(tree, path);
  if (entry?.path === path) return infoOf(entry);
  if (entry) checkListed(entry);
  return undefined;
}

export function listDirectory(tree: Tree, path: string): FileInfo[] {
  const children = tree.children(path);
  if (children.length > 0) return children.map(infoOf);
  const entry = nearest(tree, path);
  if (entry) checkListed(entry);
  if (entry?.path === path && entry.kind === 'directory') return [];
  throw new CoveyError('NOT_FOUND', `there is no directory ${show(path)}.`);
}

function checkListed({ kind, path }: TreeEntry): void {
  if (kind === 'forbidden') throw new CoveyError('FORBIDDEN', `the origin refuses to list ${show(path)}.`);
  if (kind !== 'unlisted') return;
  throw new CoveyError(
    'UNAVAILABLE',
    `the directory server has not yet been able to list ${show(path)} at its origin. It tries again at each poll.`,
  );
}

export function infoOf(entry: TreeEntry): FileInfo {
  if (entry.kind === 'file') return { ...entry, kind: 'file' };
  return { ...entry, kind: 'directory', modifiedAt: Math.max(0, entry.modifiedAt) };
}
