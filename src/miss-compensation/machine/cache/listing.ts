import { decode } from '../../../core/encoding/fields.js';
import { CoveyError, show } from '../../../core/errors.js';
import { isChild } from '../../../core/paths.js';
import type { PeerId } from '../../../core/peer.js';
import type { FileInfo } from '../../../core/storage.js';
import { nobodyHas } from '../../errors.js';
import { listingField, type OfflineListing } from '../../records.js';
import { borrow } from './fetching.js';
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
  if (listing && !listing.exists && children.length === 0) {
    throw new CoveyError('NOT_FOUND', `there is no directory ${show(path)}.`);
  }
  return children.map(({ path, kind, size, modifiedAt, version }) => ({ path, kind, size, modifiedAt, version }));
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
  const children = yield* scheduler.perform({ kind: 'list', path });
  const exists = children !== undefined;
  const listing = { path, stamp, learnedAt: scheduler.wallTime, fromOrigin: true, exists, children: children ?? [] };
  yield* catalogStore.directoryLocks.take(path, keepListing(parts, listing));
}

function* keepListing({ catalog, catalogStore }: Parts, listing: OfflineListing): Procedure {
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
    info.path === other?.path && info.kind === other.kind && info.version === other.version;
  return a.length === b.length && a.every((info, index) => isSame(info, b[index]));
}
