import { CoveyError, show } from '../../../core/errors.js';
import { byPath, parentOf } from '../../../core/paths.js';
import type { PeerId } from '../../../core/peer.js';
import type { FileInfo } from '../../../core/storage.js';
import { type BundleEntry, checkEntryCount, isCarried } from '../../bundle/manifest.js';
import { IncompleteError, nobodyHas } from '../../errors.js';
import { FILES_AT_ONCE, MAX_OPEN_EXPORTS } from '../../limits.js';
import { impliedDirectory, isNewer, statusOf } from '../../records.js';
import type { OfflineOperation } from './inputs.js';
import { keepUnverifiedListing } from './listing.js';
import type { MissCompensationResults } from './outputs.js';
import type { Parts } from './parts.js';
import { dropCopy } from './reading.js';
import type { SkippedFile } from './reports.js';
import type { Job, Procedure } from './scheduler.js';
import { walk } from './walking.js';

export type ExportPlan = MissCompensationResults['plan-export'];
export type ImportPlan = MissCompensationResults['plan-import'];

/** Fetches what it can of `roots`, and then takes a snapshot of their clean files. */
export function* planExport(parts: Parts, bundle: number, roots: readonly string[], job: Job): Procedure<ExportPlan> {
  const { catalogStore, connectivity } = parts;
  const unfetched = new Set<string>();
  const absent = new Set<PeerId>();
  yield* connectivity.probeBriefly();
  for (const root of roots) {
    for (const [path, obstacle] of yield* walk(parts, root, job, absent)) {
      if (obstacle === 'NOT_FOUND') throw new CoveyError('NOT_FOUND', `there is no ${show(path)} to export.`);
      if (obstacle !== 'TOO_LARGE') unfetched.add(path);
    }
  }
  const plan = snapshot(parts, roots);
  const missing = plan.skipped.filter(({ reason }) => reason === 'missing').map(({ path }) => path);
  const crowdedOut = missing.filter((path) => !unfetched.has(path));
  if (crowdedOut.length > 0) {
    const advice = 'A bundle is made from the cache, and they do not fit in it: raise maxBytes, or export less.';
    throw new IncompleteError('TOO_LARGE', 'the export', crowdedOut, advice);
  }
  const lacking = roots.find((root) => missing.includes(root) && parts.catalog.fileAt(root, 'clean'));
  if (lacking) throw nobodyHas(lacking);
  if (catalogStore.blobs.openExports >= MAX_OPEN_EXPORTS) {
    throw new CoveyError('OVERLOADED', `${MAX_OPEN_EXPORTS} exports are open. Read them to their end, or end them.`);
  }
  if (!job.cancelled) catalogStore.blobs.pin(bundle, new Set(plan.blobs.values()));
  return plan;
}

/** Releases an export's blobs. A copy that it found damaged is dropped, or every later export would stop at it too. */
export function* endExport(
  parts: Parts,
  { bundle, damaged }: Extract<OfflineOperation, { type: 'end-export' }>,
): Procedure<undefined> {
  const { catalog, catalogStore } = parts;
  function* drop(path: string, blob: string): Procedure {
    if (catalog.files.get(path)?.copy?.blob === blob) yield* dropCopy(parts, path);
  }
  yield* catalogStore.blobs.unpin(bundle);
  if (damaged) yield* catalogStore.fileLocks.take(damaged.path, drop(damaged.path, damaged.blob));
}

function snapshot({ catalog }: Parts, roots: readonly string[]): ExportPlan {
  const entries = new Map<string, BundleEntry>();
  const blobs = new Map<string, string>();
  const skipped = new Map<string, SkippedFile>();
  const add = ({ path, kind, size, modifiedAt, version }: FileInfo): void => {
    const held = kind === 'file' ? catalog.cleanCopy(path) : undefined;
    const listing = kind === 'directory' ? catalog.listingOf(path) : undefined;
    const learnedAt = held?.fact.learnedAt ?? (listing?.exists ? listing.learnedAt : undefined);
    const sha256 = held?.copy.sha256;
    entries.set(path, { path, kind, size: held?.copy.size ?? size, modifiedAt, version, learnedAt, sha256 });
    checkEntryCount(entries.size);
    if (held) blobs.set(path, held.copy.blob);
    else if (kind === 'file' || !listing) skipped.set(path, { path, reason: 'missing' });
    for (const name of listing?.leftOut ?? []) skipped.set(name, { path: name, reason: 'missing' });
    if (kind === 'directory') for (const child of catalog.childrenOf(path, 'clean')) add(child);
  };
  for (const root of roots) {
    const changed = [root, ...catalog.recordsBelow(root)].filter((path) => catalog.changed.has(path));
    const file = catalog.fileAt(root, 'clean');
    const isDirectory = catalog.listingOf(root)?.exists || catalog.holdsFiles(root, 'clean');
    if (changed.length === 0 && !file && !isDirectory) throw nobodyHas(root);
    if (file || isDirectory) add(file ?? impliedDirectory(root));
    for (const path of changed) skipped.set(path, { path, reason: 'changed' });
  }
  entries.set('/', entries.get('/') ?? impliedDirectory('/'));
  for (const { path } of entries.values()) {
    if (entries.get(parentOf(path))?.kind !== 'directory') {
      blobs.delete(parentOf(path));
      entries.set(parentOf(path), impliedDirectory(parentOf(path)));
    }
  }
  checkEntryCount(entries.size);
  return { entries: [...entries.values()].sort(byPath), blobs, skipped: [...skipped.values()].sort(byPath) };
}

/**
 * Picks the files to import. It changes no record and evicts nothing, since the bundle may yet turn out to be damaged.
 */
export function planImport(parts: Parts, entries: readonly BundleEntry[]): ImportPlan {
  const { catalogStore, settings } = parts;
  const blobs = new Map<string, string>();
  const skipped: SkippedFile[] = [];
  let bytes = 0;
  for (const entry of entries.filter(isCarried)) {
    const reason = objectionTo(parts, entry);
    if (reason) skipped.push({ path: entry.path, reason });
    else blobs.set(entry.path, catalogStore.blobs.newName());
    if (!reason) bytes += entry.size;
  }
  const roomBytes = Math.max(0, settings.maxBytes - catalogStore.space.bytesFrom(0));
  if (bytes <= roomBytes) return { blobs, skipped };
  const text = `the bundle needs ${bytes} bytes, and beside hoards and changes there is room for ${roomBytes}.`;
  throw new CoveyError('TOO_LARGE', `${text} Nothing was imported. Raise maxBytes, or export less.`);
}

/** Takes in a bundle that has been read and checked. Every staged blob ends up named by a record, or deleted. */
export function* commitImport(
  parts: Parts,
  entries: readonly BundleEntry[],
  staged: ReadonlyMap<string, string>,
): Procedure<SkippedFile[]> {
  const { scheduler, catalogStore } = parts;
  const skipped: SkippedFile[] = [];
  const untouched = new Set(staged.values());
  try {
    yield* scheduler.forEach(entries, FILES_AT_ONCE, function* (entry) {
      const blob = staged.get(entry.path);
      if (blob === undefined) return;
      untouched.delete(blob);
      const reason = yield* catalogStore.fileLocks.take(entry.path, adopt(parts, entry, blob));
      if (reason) skipped.push({ path: entry.path, reason });
    });
    yield* scheduler.forEach(listingsIn(entries), FILES_AT_ONCE, (listing) =>
      catalogStore.directoryLocks.take(listing.path, keepUnverifiedListing(parts, listing)),
    );
  } finally {
    parts.onUnverified();
    yield* catalogStore.blobs.discard(untouched);
  }
  return skipped;
}

/**
 * Makes a staged blob the file's unchecked copy, or returns why not. The plan's decision is made again, since the
 * application may have written or fetched the file while the bundle was read.
 */
function* adopt(parts: Parts, entry: BundleEntry, blob: string): Procedure<SkippedFile['reason'] | undefined> {
  const { catalogStore, catalog } = parts;
  const { path, size, version, learnedAt = 0, sha256 = '' } = entry;
  const known = catalog.factOn(path);
  const objection =
    objectionTo(parts, entry) ??
    ((yield* catalogStore.claim(blob, size, catalogStore.space.rankOf(path))) ? undefined : 'no-room');
  if (objection) {
    yield* catalogStore.abandon(blob);
    return objection;
  }
  const fromOrigin = known?.fromOrigin === true && known.file?.version === version;
  const fact = { stamp: known?.stamp ?? 0, learnedAt, fromOrigin, file: statusOf(entry) };
  yield* catalogStore.commit({ path, fact, copy: { blob, size, sha256 }, unchecked: true });
  return undefined;
}

/** Why the cache does not want a bundle's file. Undefined if it wants it. */
function objectionTo({ catalog }: Parts, entry: BundleEntry): SkippedFile['reason'] | undefined {
  const { path, version, modifiedAt, learnedAt = 0 } = entry;
  if (catalog.changed.has(path)) return 'changed';
  const known = catalog.factOn(path);
  if (!known) return undefined;
  // The cache has heard that there is no such file. If the exporter saw one later than that, it was made in between.
  if (!known.file) return learnedAt > known.learnedAt ? undefined : 'removed';
  if (known.file.version === version) return catalog.cleanCopy(path) ? 'held' : undefined;
  const unverified = { modifiedAt: known.file.modifiedAt, learnedAt: known.learnedAt };
  return !known.fromOrigin && isNewer({ modifiedAt, learnedAt }, unverified) ? undefined : 'other-version';
}

/** The directories whose children the manifest names in full. */
function listingsIn(
  entries: readonly BundleEntry[],
): Iterable<{ path: string; learnedAt: number; children: FileInfo[] }> {
  const listings = new Map<string, { path: string; learnedAt: number; children: FileInfo[] }>();
  for (const entry of entries) {
    const { path, kind, learnedAt } = entry;
    if (path !== '/') listings.get(parentOf(path))?.children.push(entry);
    if (kind === 'directory' && learnedAt !== undefined) listings.set(path, { path, learnedAt, children: [] });
  }
  return listings.values();
}
