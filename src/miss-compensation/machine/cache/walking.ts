import { CoveyError, hasCode, show } from '../../../core/errors.js';
import type { PeerId } from '../../../core/peer.js';
import { isStoreFull } from '../../../core/stores.js';
import { FILES_AT_ONCE } from '../../limits.js';
import { borrow, check, downloadToStore, keepBorrowed } from './fetching.js';
import { updateListing } from './listing.js';
import type { Parts } from './parts.js';
import { dropCopy } from './reading.js';
import type { Job, Procedure } from './scheduler.js';

/** Why a file is not in the cache, as the code of the error that says so. */
export type Obstacle = 'TOO_LARGE' | 'UNAVAILABLE' | 'FORBIDDEN' | 'CONFLICT' | 'NOT_FOUND';

/** Brings a file or a tree into the cache, from the origin or else from members. Returns what it had to leave out. */
export function* walk(
  parts: Parts,
  root: string,
  job: Job,
  absent = new Set<PeerId>(),
): Procedure<Map<string, Obstacle>> {
  const { catalog, scheduler, settings } = parts;
  const leftOut = new Map<string, Obstacle>();
  const visit = function* (path: string, fresh: boolean): Procedure {
    const obstacle = job.cancelled ? undefined : yield* secure(parts, path, fresh, absent);
    if (obstacle) leftOut.set(path, obstacle);
  };

  const { kind, fresh } = yield* identify(parts, root, absent);
  if (kind === 'nothing') return leftOut.set(root, 'NOT_FOUND');
  if (kind === 'file') yield* visit(root, fresh);
  const directories = kind === 'directory' ? [root] : [];
  let names = 0;
  for (const directory of directories) {
    if (job.cancelled) break;
    let listed = false;
    try {
      listed = yield* updateListing(parts, directory, absent);
    } catch (error) {
      if (!hasCode(error, 'FORBIDDEN')) throw error;
      leftOut.set(directory, 'FORBIDDEN');
      continue;
    }
    if (!catalog.listingOf(directory)) leftOut.set(directory, 'UNAVAILABLE');
    for (const name of catalog.listingOf(directory)?.leftOut ?? []) leftOut.set(name, 'FORBIDDEN');
    const children = catalog.childrenOf(directory, 'clean');
    names += children.length;
    // A file costs two names, in its listing and in its record. The limit also ends the walk of an endless tree, such
    // as one with a loop of links.
    if (names > settings.maxKnownNames / 2) {
      const text = `${show(root)} holds more than ${settings.maxKnownNames / 2} names. Choose smaller trees.`;
      throw new CoveyError('TOO_LARGE', text);
    }
    for (const child of children) if (child.kind === 'directory') directories.push(child.path);
    const files = children.filter((child) => child.kind === 'file');
    yield* scheduler.forEach(files, FILES_AT_ONCE, (file) => visit(file.path, listed));
  }
  return leftOut;
}

/** Checks one file against the origin, and fetches it again if it has changed. */
export function* renew(parts: Parts, path: string): Procedure {
  if (parts.connectivity.connected) yield* secure(parts, path, false, new Set());
}

/** Finds out whether `path` is a file or a directory: from the origin if possible, and otherwise from what is known. */
function* identify(
  parts: Parts,
  path: string,
  absent: Set<PeerId>,
): Procedure<{ kind: 'file' | 'directory' | 'nothing'; fresh: boolean }> {
  const { catalog, connectivity, catalogStore } = parts;
  if (path === '/') return { kind: 'directory', fresh: false };
  const answer = yield* catalogStore.fileLocks.take(path, checkUnlessChanged(parts, path));
  if (answer?.value) return { kind: answer.value.kind, fresh: true };
  if (catalog.fileAt(path, 'changed')) return { kind: 'file', fresh: false };
  if (catalog.holdsFiles(path, 'changed')) return { kind: 'directory', fresh: false };
  if (answer) return { kind: 'nothing', fresh: true };
  if (!connectivity.connected) yield* updateListing(parts, path, absent);
  if (catalog.listingOf(path)?.exists) return { kind: 'directory', fresh: false };
  if (!catalog.factOn(path)) return { kind: 'file', fresh: false };
  return { kind: catalog.listingOf(path) ? 'nothing' : 'directory', fresh: false };
}

function* checkUnlessChanged(
  parts: Parts,
  path: string,
): Procedure<{ value?: { kind: 'file' | 'directory' } } | undefined> {
  return parts.catalog.changed.has(path) ? undefined : yield* parts.connectivity.attempt(check(parts, path));
}

/**
 * Makes sure that the cache has a copy of one file, or returns why it cannot. With `fresh`, the origin has only just
 * told the file's version, so it need not be asked again.
 */
function* secure(parts: Parts, path: string, fresh: boolean, absent: Set<PeerId>): Procedure<Obstacle | undefined> {
  if (fresh && parts.catalog.cleanCopy(path) && !parts.catalog.unchecked.has(path)) return undefined;
  return yield* parts.catalogStore.fileLocks.take(path, secureLocked(parts, path, fresh, absent));
}

function* secureLocked(
  parts: Parts,
  path: string,
  fresh: boolean,
  absent: Set<PeerId>,
): Procedure<Obstacle | undefined> {
  if (parts.catalog.changed.has(path)) return undefined;
  try {
    const answer = yield* parts.connectivity.attempt(secureFromOrigin(parts, path, fresh));
    return answer ? answer.value : yield* secureFromMembers(parts, path, absent);
  } catch (error) {
    if (hasCode(error, 'CONFLICT')) return 'CONFLICT';
    if (isStoreFull(error)) return 'TOO_LARGE';
    if (!hasCode(error, 'FORBIDDEN')) throw error;
    yield* dropCopy(parts, path);
    return 'FORBIDDEN';
  }
}

function* secureFromOrigin(parts: Parts, path: string, fresh: boolean): Procedure<Obstacle | undefined> {
  const { catalog, catalogStore } = parts;
  if (!fresh || catalog.unchecked.has(path)) yield* check(parts, path);
  const file = catalog.factOn(path)?.file;
  if (!file || catalog.cleanCopy(path)) return undefined;
  yield* dropCopy(parts, path);
  const got = yield* downloadToStore(parts, path, file.size, catalogStore.space.rankOf(path));
  if (got) yield* catalogStore.remember({ path, fact: got.fact, copy: got.copy });
  return got && (got.copy || !got.fact.file) ? undefined : 'TOO_LARGE';
}

function* secureFromMembers(parts: Parts, path: string, absent: Set<PeerId>): Procedure<Obstacle | undefined> {
  const { catalog, catalogStore, neighbours } = parts;
  const known = catalog.factOn(path);
  if (catalog.cleanCopy(path) || (known && !known.file)) return undefined;
  const want = { path, kind: 'file', version: known?.file?.version } as const;
  const result = yield* borrow(parts, want, absent, function* (lead) {
    const { size, sha256 } = lead.offer;
    const blob = catalogStore.blobs.newName();
    const rank = catalogStore.space.rankOf(path);
    if (!(yield* catalogStore.claim(blob, size, rank))) return 'TOO_LARGE' as const;
    let delivered = false;
    try {
      delivered =
        (yield* catalogStore.room.run({ size, rank }, () => neighbours.fetch(want, lead, { blob }))) !== undefined;
    } finally {
      if (!delivered) yield* catalogStore.abandon(blob);
    }
    if (!delivered) return undefined;
    yield* keepBorrowed(parts, known, lead, { blob, size, sha256 });
    return 'held' as const;
  });
  return result === 'held' ? undefined : (result ?? 'UNAVAILABLE');
}
