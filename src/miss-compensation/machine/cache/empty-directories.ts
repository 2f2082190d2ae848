import { answerOf } from '../../../core/origins.js';
import { noteNoDirectory } from './listing.js';
import type { Parts } from './parts.js';
import type { Procedure } from './scheduler.js';

/** The most directories that are looked at below one. It also ends the search of an endless tree. */
const MAX_DIRECTORIES = 100_000;

/** The directories at and below `root` at the origin that hold no file, each after those below it. */
export function* emptyDirectories(parts: Parts, root: string): Procedure<string[]> {
  const empty: string[] = [];
  let visits = 0;
  function* visit(path: string): Procedure<boolean> {
    if (++visits > MAX_DIRECTORIES) return false;
    const children = yield* parts.tree.list(path);
    let isEmpty = !children?.leftOut?.length;
    for (const child of children ?? []) {
      if (child.kind === 'file' || child.isLink || !(yield* visit(child.path))) isEmpty = false;
    }
    if (isEmpty) empty.push(path);
    return isEmpty;
  }
  try {
    yield* visit(root);
  } catch (error) {
    if (!answerOf(error)) throw error;
  }
  return empty;
}

/**
 * Removes what `emptyDirectories` found. The origin keeps a directory that has been given a file since. Returns whether
 * all are gone.
 */
export function* removeDirectories(parts: Parts, paths: readonly string[]): Procedure<boolean> {
  const { scheduler, settings, tree } = parts;
  let areGone = true;
  for (const path of paths) {
    try {
      if (settings.removesDirectories)
        yield* scheduler.perform({ kind: 'remove', path, ifVersion: '', isDirectory: true });
      else if (yield* tree.stat(path)) areGone = false;
      if (settings.removesDirectories || areGone) yield* noteNoDirectory(parts, path);
    } catch (error) {
      if (!answerOf(error)) throw error;
      areGone = false;
    }
  }
  return areGone;
}
