// The calls that change more than one path. Each is a series of ordinary changes, so a crash leaves a part of them.
import { CoveyError, hasCode, show } from '../../../core/errors.js';
import { checkPath, foldPath, joinPath, parentOf } from '../../../core/paths.js';
import type { FileInfo } from '../../../core/storage.js';
import { IncompleteError } from '../../errors.js';
import { FILES_AT_ONCE, MAX_CHANGES, MAX_SENDING_BYTES } from '../../limits.js';
import type { Author, ChangeLog } from './change-log.js';
import { listDirectory, statPath } from './listing.js';
import { Budget } from './locks.js';
import type { Parts } from './parts.js';
import { readFile } from './reading.js';
import type { Procedure } from './scheduler.js';

/** A call that changes many files. `send` gives the origin a moment to take what has been logged. */
export interface Bulk extends Author {
  send(): Procedure;
}

export function* removeTree(parts: Parts, log: ChangeLog, path: string, author: Author): Procedure {
  const found = yield* statPath(parts, path);
  if (found?.kind === 'file') yield* log.append(path, undefined, author);
  if (found?.kind !== 'directory') return;
  const files = yield* filesBelow(parts, path, author);
  yield* parts.scheduler.forEach(files, FILES_AT_ONCE, (file) => log.append(file.path, undefined, author));
  yield* log.removeDirectory(path, author);
}

export function* rename(parts: Parts, log: ChangeLog, from: string, to: string, bulk: Bulk): Procedure {
  const { scheduler } = parts;
  const found = yield* statPath(parts, from);
  if (!found) throw nothingAt(from);
  if (from === to) return;
  if (found.kind === 'file') {
    if (!(yield* moveFile(parts, log, from, to, bulk))) throw nothingAt(from);
    return;
  }
  yield* expectVacant(parts, from, to);
  const targetOf = (path: string): string => checkPath(joinPath(to, path.slice(from.length)), 'the new path');
  const files = yield* filesBelow(parts, from, bulk);
  for (const { path } of files) {
    targetOf(path);
    expectNoConflict(parts, path);
  }
  yield* gather(parts, files, bulk);
  const memory = new Budget(MAX_SENDING_BYTES);
  // Sending as it goes lets a connected cache move a directory that is larger than `maxBytes`.
  for (let first = 0; first < files.length; first += FILES_AT_ONCE) {
    yield* scheduler.forEach(files.slice(first, first + FILES_AT_ONCE), FILES_AT_ONCE, ({ path, size }) =>
      memory.take(size, moveFile(parts, log, path, targetOf(path), bulk)),
    );
    if (first + FILES_AT_ONCE < files.length) yield* bulk.send();
  }
  yield* log.removeDirectory(from, bulk);
}

/**
 * Moves one file, and returns false if there is none. It holds both locks throughout: a write to `from` between the read
 * and the removal would be lost. They are taken in the order of their names, or two opposite moves would deadlock.
 */
function moveFile(parts: Parts, log: ChangeLog, from: string, to: string, author: Author): Procedure<boolean> {
  function* move(): Procedure<boolean> {
    if (author.job.cancelled) return true;
    expectNoConflict(parts, from);
    const { data, sha256 = '' } = yield* readFile(parts, from);
    if (data) yield* log.moveLocked(from, to, { data, sha256 }, author);
    return data !== undefined;
  }
  const { fileLocks } = parts.catalogStore;
  return from < to
    ? fileLocks.take(from, fileLocks.take(to, move()))
    : fileLocks.take(to, fileLocks.take(from, move()));
}

/** Every file below a directory. It throws, before anything is changed, if some cannot be named or belong elsewhere. */
function* filesBelow(parts: Parts, root: string, { job }: Author): Procedure<FileInfo[]> {
  const { catalog, connectivity } = parts;
  // Only the listing of its parent tells whether `root` is a link.
  if (connectivity.connected) yield* listIfThere(parts, parentOf(root), true);
  const files: FileInfo[] = [];
  const directories = [{ path: root, isLink: catalog.listedAt(root)?.isLink }];
  for (const { path, isLink } of directories) {
    if (job.cancelled) break;
    if (isLink) {
      const text = `${show(path)} is a symbolic link, and the files that it shows belong to another directory.`;
      throw new CoveyError('CONFLICT', `${text} Nothing was changed. Remove the link at the origin first.`);
    }
    for (const child of yield* listIfThere(parts, path, false)) {
      if (child.kind === 'file') files.push(child);
      else directories.push({ path: child.path, isLink: child.isLink });
    }
    const leftOut = catalog.listingOf(path)?.leftOut ?? [];
    if (leftOut.length > 0) {
      const advice = 'Their names are too long or not UTF-8. Nothing was changed. Rename them at the origin first.';
      throw new IncompleteError('FORBIDDEN', `the listing of ${show(path)}`, leftOut, advice);
    }
    if (files.length + directories.length > MAX_CHANGES) {
      throw new CoveyError(
        'TOO_LARGE',
        `${show(root)} holds more than ${MAX_CHANGES} names. Take its parts one by one.`,
      );
    }
  }
  return files;
}

function* listIfThere(parts: Parts, path: string, partial: boolean): Procedure<FileInfo[]> {
  try {
    return yield* listDirectory(parts, path, partial);
  } catch (error) {
    if (hasCode(error, 'NOT_FOUND') || (partial && hasCode(error, 'FORBIDDEN'))) return [];
    throw error;
  }
}

/** Without the origin, gets the files that the cache lacks from members, so that a miss does not split the directory. */
function* gather(parts: Parts, files: readonly FileInfo[], { job }: Author): Procedure {
  const { catalog, catalogStore, connectivity } = parts;
  for (const { path } of files) {
    if (job.cancelled || connectivity.connected) return;
    if (catalog.changed.has(path) || catalog.cleanCopy(path)) continue;
    yield* catalogStore.fileLocks.take(path, readFile(parts, path));
  }
}

/** Throws if a directory cannot be moved to `to`. If nothing is known of `to`, the origin will judge each file. */
function* expectVacant(parts: Parts, from: string, to: string): Procedure {
  let found: FileInfo | undefined;
  try {
    found = yield* statPath(parts, to);
  } catch (error) {
    if (!hasCode(error, 'UNAVAILABLE')) throw error;
  }
  if (found?.kind === 'file')
    throw new CoveyError('CONFLICT', `${show(to)} is a file, so a directory cannot replace it.`);
  if (!found) return;
  // An origin that folds names finds `from` under the name `to`, but does not list it so.
  const siblings = foldPath(from) === foldPath(to) ? yield* listIfThere(parts, parentOf(to), true) : undefined;
  if (siblings?.every(({ path }) => path !== to) || (yield* listIfThere(parts, to, true)).length === 0) return;
  throw new CoveyError('CONFLICT', `${show(to)} is a directory that is not empty. Remove it, or choose another name.`);
}

function expectNoConflict({ catalog }: Parts, path: string): void {
  if (!catalog.files.get(path)?.change?.conflict) return;
  throw new CoveyError('CONFLICT', `${show(path)} is in conflict, so it cannot be moved. Resolve that first.`);
}

function nothingAt(path: string): CoveyError {
  return new CoveyError('NOT_FOUND', `there is no file or directory ${show(path)} to rename.`);
}
