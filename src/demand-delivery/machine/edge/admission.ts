// Which files enter the store and which leave it, judged against the tree.
import { CoveyError, show } from '../../../core/errors.js';
import { isUnvalidated } from '../../../core/file-versions.js';
import type { FileInfo } from '../../../core/storage.js';
import { mountOf } from '../mounts.js';
import { nearest } from '../tree/lookup.js';
import { isPartial } from '../tree/page.js';
import type { EdgeCopy } from './content.js';
import type { EdgeParts } from './parts.js';
import type { PrefetchReason } from './prefetcher.js';

/** How long a copy that is newer than the tree is served without the tree's confirming it. */
const STAND_IN_LEASES = 12;

/** Notes which version a fetch is bringing, and sets room aside if it is to be kept. Returns whether it is. */
export function admit(
  { selector, prefetcher, index, answers, settings }: EdgeParts,
  fetch: number,
  info: FileInfo,
): boolean {
  const search = selector.get(fetch);
  const mount = mountOf(settings.mounts, info.path);
  if (search) search.actual = info.version;
  if (search && mount) answers.onFetched(mount, info.path, search.listed, info);
  if (mount && answers.believed(mount, info.path)?.freshness?.noStore) return false;
  // A prefetch that may not evict was chosen because there was room, but other files may have taken that room since.
  const mayEvict = prefetcher.reasonFor(info.path) !== 'found' || index.readersOf(fetch) > 0;
  const wanted = search?.want.whole === true && (mayEvict || index.hasRoomFor(info.size));
  return wanted && index.reserve(fetch, info.size);
}

/** Serves a file that has just been stored, unless a third version has become known while it arrived. */
export function keep({ selector, answers, index, step, settings }: EdgeParts, copy: EdgeCopy): void {
  const { path, version } = copy.info;
  const search = selector.get(copy.id);
  const mount = mountOf(settings.mounts, path);
  const believed = mount && answers.believed(mount, path);
  const wanted = search?.listed ?? version;
  if (!mount || (believed?.version !== version && believed?.version !== wanted)) index.release(copy.id);
  else if (wanted === version && !isUnvalidated(version)) index.add(copy, undefined);
  else {
    const isTimed = isUnvalidated(wanted);
    const lifetimeMs = isTimed ? answers.lifetimeOf(mount, path, believed) : STAND_IN_LEASES * settings.leaseMs;
    // A copy is passed on for half of its lifetime, and then kept for the other half, so that no edge's is older.
    const shared = step.now + (isTimed ? lifetimeMs / 2 : lifetimeMs);
    const fromOrigin = search?.phase.name === 'from-origin';
    const until = fromOrigin ? step.now + lifetimeMs : shared;
    index.add(copy, { version: wanted, until, offeredUntil: fromOrigin ? shared : undefined });
  }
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

/** Drops the copy at `path` if the tree shows it to be outdated or deleted. Returns how often a dropped copy was read. */
export function dropIfOutdated({ index, replica, answers, settings }: EdgeParts, path: string): number {
  const holding = index.get(path);
  const mount = mountOf(settings.mounts, path);
  if (!holding || !mount?.rules.listings) return 0;
  const entry = nearest(replica.tree, path);
  if (entry?.path === path) {
    const isCurrent = answers.believed(mount, path)?.version === holding.copy.info.version;
    if (entry.kind === 'file' && (isCurrent || isUnvalidated(entry.version))) return 0;
  } else if (entry && (entry.kind === 'unlisted' || entry.kind === 'forbidden' || isPartial(entry))) return 0;
  index.drop(path);
  return holding.reads;
}

/** The file at `path`, if it is not held and would fit. */
export function worthPrefetching(parts: EdgeParts, path: string, reason: PrefetchReason): FileInfo | undefined {
  const { replica, index, step, settings } = parts;
  const entry = replica.tree.get(path);
  if (entry?.kind !== 'file' || mountConflict(parts, path)) return undefined;
  if (!mountOf(settings.mounts, path)?.rules.admits(path, 'file')) return undefined;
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
