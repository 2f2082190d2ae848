// Whether a path can take a change: no file may stand where a directory is, or below another file.
import { CoveyError, show } from '../../../core/errors.js';
import { parentOf } from '../../../core/paths.js';
import type { Catalog } from './catalog.js';
import { emptyDirectories } from './empty-directories.js';
import { check } from './fetching.js';
import type { Parts } from './parts.js';
import type { Procedure } from './scheduler.js';

/** Asks the origin about a path of which nothing is known, or that was last seen as a directory. Throws if it is one. */
export function* lookAt(parts: Parts, path: string, isWrite: boolean): Procedure {
  const { catalog, catalogStore, connectivity, settings } = parts;
  const listed = catalog.entryAt(path, 'clean')?.kind === 'directory';
  const wasDirectory = listed || catalog.files.get(path)?.fact?.isDirectory === true;
  if (!wasDirectory && (catalogStore.seen.has(path) || catalog.factOn(path))) return;
  const answer = yield* connectivity.attempt(check(parts, path));
  const below = [...catalog.recordsBelow(path)];
  // This cache may have emptied the directory, to put a file in its place.
  if (below.some((each) => catalog.changed.has(each)) || catalog.isInRemovedDirectory(path)) return;
  const stillDirectory = wasDirectory && below.length === 0 && !catalog.fileAt(path, 'clean');
  if (!(answer ? answer.value?.kind === 'directory' : stillDirectory)) return;
  const mayBeEmptied = isWrite && below.length > 0 && settings.removesDirectories && !catalog.holdsFiles(path, 'clean');
  if (mayBeEmptied && (yield* connectivity.attempt(emptyDirectories(parts, path)))?.value.includes(path)) return;
  throw isDirectory(path);
}

/** Throws if the change would put a file where a directory is known to be, or below a known file. */
export function expectRoomInTree(catalog: Catalog, path: string, isWrite: boolean): void {
  if (catalog.holdsFiles(path, 'changed') && !catalog.fileAt(path, 'changed')) throw isDirectory(path);
  for (let above = parentOf(path); isWrite && above !== '/'; above = parentOf(above)) {
    if (!catalog.fileAt(above, 'changed')) continue;
    throw new CoveyError('CONFLICT', `${show(above)} is a file, so it cannot hold ${show(path)}. Remove it first.`);
  }
}

function isDirectory(path: string): CoveyError {
  const advice = 'To remove it with its content, pass { recursive: true } to remove.';
  return new CoveyError('CONFLICT', `${show(path)} is a directory. ${advice}`);
}
