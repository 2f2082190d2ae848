import { decode } from '../../../core/encoding/fields.js';
import { CoveyError, show } from '../../../core/errors.js';
import { isChild, parentOf } from '../../../core/paths.js';
import type { PeerId } from '../../../core/peer.js';
import type { FileInfo } from '../../../core/storage.js';
import { nobodyHas } from '../../errors.js';
import { impliedDirectory, listingField, type OfflineListing } from '../../records.js';
import type { Catalog } from './catalog.js';
import { borrow, check } from './fetching.js';
import type { Parts } from './parts.js';
import type { Procedure } from './scheduler.js';

/** A directory as the application sees it. With `partial`, what is known of it will do where no listing is to be had. */
export function* listDirectory(parts: Parts, path: string, partial: boolean): Procedure<FileInfo[]> {
  const { catalog, connectivity } = parts;
  const asked = connectivity.connected;
  yield* updateListing(parts, path);
  if (!catalog.listingOf(path) && !asked && (yield* connectivity.probeBriefly())) yield* updateListing(parts, path);
  const listing = catalog.listingOf(path);
  const children = catalog.childrenOf(path, 'changed');
  if (!listing && !partial) throw nobodyHas(path);
  if ((listing?.exists === false || catalog.isInRemovedDirectory(path)) && children.length === 0) {
    throw new CoveyError('NOT_FOUND', `there is no directory ${show(path)}.`);
  }
  return children.map(copyOf);
}

/** What is at `path` as the application sees it: its own changes, on top of the origin's word or of what is known. */
export function* statPath(parts: Parts, path: string): Procedure<FileInfo | undefined> {
  if (path === '/') return impliedDirectory(path);
  const { catalogStore, connectivity } = parts;
  const asked = connectivity.connected;
  let found = yield* catalogStore.fileLocks.take(path, statLocked(parts, path));
  if (!found && !asked) yield* connectivity.probeBriefly();
  if (!found && (asked || !connectivity.connected)) yield* updateListing(parts, parentOf(path));
  found ??= yield* catalogStore.fileLocks.take(path, statLocked(parts, path));
  if (!found) throw nobodyHas(path);
  return found.info && copyOf(found.info);
}

/** Undefined if nothing is known of `path`. */
function* statLocked(parts: Parts, path: string): Procedure<{ info: FileInfo | undefined } | undefined> {
  const { catalog, connectivity } = parts;
  if (catalog.changed.has(path)) return { info: catalog.entryAt(path, 'changed') };
  const answer = yield* connectivity.attempt(check(parts, path));
  if (answer?.value?.kind === 'file') return { info: answer.value };
  const removed = catalog.isInRemovedDirectory(path);
  if (answer?.value && !removed) return { info: answer.value };
  if (answer && !answer.value) {
    const written = [...catalog.recordsBelow(path)].some((each) => catalog.files.get(each)?.change?.content);
    return { info: written ? impliedDirectory(path) : undefined };
  }
  const entry = catalog.entryAt(path, 'changed');
  if (entry || removed) return { info: entry };
  const fact = catalog.factOn(path);
  if (catalog.listingOf(path)?.exists ?? fact?.isDirectory) return { info: impliedDirectory(path) };
  return fact && { info: undefined };
}

function copyOf({ path, kind, size, modifiedAt, version, isLink }: FileInfo): FileInfo {
  return isLink ? { path, kind, size, modifiedAt, version, isLink } : { path, kind, size, modifiedAt, version };
}

/** Gets a listing from the origin, or failing that and if none is known, from a member. True if the origin answered. */
export function* updateListing(parts: Parts, path: string, absent = new Set<PeerId>()): Procedure<boolean> {
  if (yield* relist(parts, path)) return true;
  if (!parts.catalog.listingOf(path)) yield* borrowListing(parts, path, absent);
  return false;
}

/** Gets a listing from the origin. False if the origin is unreachable. */
export function* relist(parts: Parts, path: string): Procedure<boolean> {
  return (yield* parts.connectivity.attempt(listAtOrigin(parts, path))) !== undefined;
}

function* listAtOrigin(parts: Parts, path: string): Procedure {
  const { scheduler, catalog, catalogStore } = parts;
  // A listing is stamped when it is asked for, and a file's fact when its answer arrives. So if a slow listing shows v1
  // and a read gets v2 meanwhile, the read has the higher stamp, and the listing does not overrule it.
  const stamp = catalog.nextStamp();
  const children = yield* parts.tree.list(path);
  const exists = children !== undefined;
  // That the origin could not look a file up is no news of its version, and must not outdate the copy.
  const sound = children?.map((child) => (child.problem !== undefined && catalog.fileAt(child.path, 'clean')) || child);
  const listing = { path, stamp, learnedAt: scheduler.wallTime, fromOrigin: true, exists, children: sound ?? [] };
  yield* catalogStore.directoryLocks.take(path, keepListing(parts, { ...listing, leftOut: children?.leftOut }));
}

/** Notes that the origin has no directory at `path`, which the listing of its parent may still show. */
export function noteNoDirectory(parts: Parts, path: string): Procedure {
  const known = { stamp: parts.catalog.nextStamp(), learnedAt: parts.scheduler.wallTime, fromOrigin: true };
  const listing = { path, ...known, exists: false, children: [] };
  return parts.catalogStore.directoryLocks.take(path, keepListing(parts, listing));
}

function* keepListing({ catalog, catalogStore }: Parts, listing: Parameters<Catalog['putListing']>[0]): Procedure {
  const { path, children } = listing;
  const old = catalog.directories.get(path);
  if (old?.fromOrigin && old.stamp > listing.stamp) return;
  const nothingNew =
    old?.fromOrigin &&
    old.exists === listing.exists &&
    isSameList([...old.children.values()], children) &&
    isSameList(catalog.childrenOf(path, 'clean'), children);
  if (nothingNew) catalog.putListing(listing);
  else yield* catalogStore.rememberListing(listing);
}

/** Keeps a listing from a member or a bundle, unless the origin's own or a later one is known. */
export function* keepUnverifiedListing(
  { catalog, catalogStore }: Parts,
  { path, learnedAt, children }: Pick<OfflineListing, 'path' | 'learnedAt' | 'children'>,
): Procedure {
  const old = catalog.directories.get(path);
  if (old && (old.fromOrigin || old.learnedAt > learnedAt)) return;
  yield* catalogStore.rememberListing({ path, stamp: 0, learnedAt, fromOrigin: false, exists: true, children });
}

function borrowListing(parts: Parts, path: string, absent: Set<PeerId>): Procedure<true | undefined> {
  const want = { path, kind: 'directory' } as const;
  return borrow(parts, want, absent, function* (lead) {
    const got = yield* parts.neighbours.fetch(want, lead, 'memory');
    const listing = got && parseListing(path, got.data);
    if (!listing) return undefined;
    yield* parts.catalogStore.directoryLocks.take(path, keepUnverifiedListing(parts, listing));
    parts.onUnverified();
    return true;
  });
}

function parseListing(path: string, bytes: Uint8Array): OfflineListing | undefined {
  try {
    const listing = decode(listingField, bytes);
    return listing.path === path && listing.children.every((child) => isChild(child.path, path)) ? listing : undefined;
  } catch {
    return undefined;
  }
}

/** Compares two listings, which must be sorted by path. */
function isSameList(a: readonly FileInfo[], b: readonly FileInfo[]): boolean {
  const isSame = (info: FileInfo, other: FileInfo | undefined): boolean =>
    info.path === other?.path &&
    info.kind === other.kind &&
    info.version === other.version &&
    info.isLink === other.isLink;
  return a.length === b.length && a.every((info, index) => isSame(info, b[index]));
}
