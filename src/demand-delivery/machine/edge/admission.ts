// Which files enter the store and which leave it, judged against the tree.
import { CoveyError, show } from '../../../core/errors.js';
import type { FileInfo } from '../../../core/storage.js';
import { mountOf } from '../mounts.js';
import { nearest } from '../tree/lookup.js';
import type { EdgeCopy } from './content.js';
import type { EdgeParts } from './parts.js';
import type { PrefetchReason } from './prefetcher.js';

/** How long a copy that is newer than the tree is served without the tree's confirming it. */
const STAND_IN_LEASES = 12;

/** Notes which version a fetch is bringing, and sets room aside if it is to be kept. Returns whether it is. */
export function admit({ selector, prefetcher, index }: EdgeParts, fetch: number, info: FileInfo): boolean {
  const search = selector.get(fetch);
  if (search) search.actual = info.version;
  // A prefetch that may not evict was chosen because there was room, but other files may have taken that room since.
  const mayEvict = prefetcher.reasonFor(info.path) !== 'found' || index.readersOf(fetch) > 0;
  const wanted = search?.want.whole === true && (mayEvict || index.hasRoomFor(info.size));
  return wanted && index.reserve(fetch, info.size);
}

/** Serves a file that has just been stored, unless the tree has moved on to a third version while it arrived. */
export function keep({ selector, replica, index, step, settings }: EdgeParts, copy: EdgeCopy): void {
  const search = selector.get(copy.id);
  const version = replica.tree.get(copy.info.path)?.version;
  if (version === copy.info.version) index.add(copy, undefined);
  else if (search && version === search.listed) {
    const until = step.now + STAND_IN_LEASES * settings.leaseMs;
    index.add(copy, { version, until, fromOrigin: search.phase.name === 'from-origin' });
  } else index.release(copy.id);
}

/** Takes over the copies that were in the store at the start, as far as they are of this edge's origins and fit. */
export function restore({ index, step, settings }: EdgeParts, copies: readonly EdgeCopy[]): void {
  for (const copy of copies) {
    const { id, origin, info } = copy;
    const ours = mountOf(settings.mounts, info.path)?.origin === origin;
    if (ours && index.reserve(id, info.size)) index.add(copy, undefined);
    else step.emit({ type: 'erase', fetch: id, size: info.size });
  }
}

/** Drops the copy at `path` if the tree no longer lists its version. Returns how often a dropped copy was read. */
export function dropIfOutdated({ index, replica }: EdgeParts, path: string): number {
  const holding = index.get(path);
  if (!holding) return 0;
  const entry = nearest(replica.tree, path);
  const isCurrent = entry?.path === path && entry.kind === 'file' && entry.version === holding.copy.info.version;
  if (isCurrent || (entry?.path !== path && entry?.kind === 'unlisted')) return 0;
  index.drop(path);
  return holding.reads;
}

/** The file at `path`, if it is not held and would fit. */
export function worthPrefetching(parts: EdgeParts, path: string, reason: PrefetchReason): FileInfo | undefined {
  const { replica, index, step, settings } = parts;
  const entry = replica.tree.get(path);
  if (entry?.kind !== 'file' || mountConflict(parts, path)) return undefined;
  if (index.find(step.now, path, entry.version, 'client')) return undefined;
  const roomBytes = settings.maxBytes - (reason === 'changed' ? 0 : index.bytes);
  return entry.size <= roomBytes ? { ...entry, kind: 'file' } : undefined;
}

/** The error for a read of `path`, if this edge and the tree disagree on its origin. */
export function mountConflict({ settings, replica }: EdgeParts, path: string): CoveyError | undefined {
  const mount = mountOf(settings.mounts, path);
  const listed = mount && replica.tree.get(mount.path)?.version;
  if (mount && listed === mount.origin) return undefined;
  const here = mount ? `${show(mount.origin)} at ${show(mount.path)}, not ${show(listed)}` : 'no origin for it';
  const advice = 'Give it the same mounts as the directory server.';
  return new CoveyError('CONFLICT', `cannot read ${show(path)}: this edge has ${here}. ${advice}`);
}
