import type { NodeId } from '../../../core/adapters.js';
import { hasCode } from '../../../core/errors.js';
import type { PeerId } from '../../../core/peer.js';
import type { FileInfo } from '../../../core/storage.js';
import { type Fact, type OfflineBlob, type Status, statusOf } from '../../records.js';
import type { Lead, Want } from './neighbours.js';
import type { Parts } from './parts.js';
import type { Procedure } from './scheduler.js';
import type { OfflineSink, Received } from './tasks.js';

// The ways in which a clean file enters the cache. Hold the file's lock while calling one that changes its record.

const MAX_TRIES = 3;

/** Asks the origin what is at `path`, and records the answer. The cached copy is kept only if it is of that version. */
export function* check(parts: Parts, path: string, tries = 1): Procedure<FileInfo | undefined> {
  const { catalogStore, catalog } = parts;
  const began = catalog.nextStamp();
  const info = yield* parts.tree.stat(path);
  if (tries < MAX_TRIES && isDisputed(parts, path, began, info)) return yield* check(parts, path, tries + 1);
  const fact = catalogStore.factFrom(info);
  const old = catalog.files.get(path);
  const same = old?.fact !== undefined && isSame(old.fact.file, fact.file) && old.fact.isDirectory === fact.isDirectory;
  const record = { path, fact, copy: same ? old.copy : undefined };
  // Most checks only confirm what the record says, and those need no write to the store.
  const known = catalog.factOn(path);
  if (same && old.fact?.fromOrigin && !old.unchecked && known?.file?.version === fact.file?.version)
    catalogStore.hold(record);
  else yield* catalogStore.remember(record);
  return info;
}

/** Reads a file from the origin, again if it changes on the way. */
export function* download(
  parts: Parts,
  path: string,
  sink: OfflineSink,
): Procedure<Partial<Received> & { fact: Fact }> {
  for (let tries = 1; ; tries++) {
    try {
      const began = parts.catalog.nextStamp();
      const got = yield* parts.tree.download(path, sink);
      if (tries < MAX_TRIES && isDisputed(parts, path, began, got?.info)) continue;
      if (got) parts.counts.originFetches++;
      return { fact: parts.catalogStore.factFrom(got?.info), sha256: got?.sha256, data: got?.data };
    } catch (error) {
      if (tries === MAX_TRIES || !hasCode(error, 'CONFLICT', 'NOT_FOUND')) throw error;
    }
  }
}

/** Streams a file from the origin into a claimed blob. Undefined if a file of about `size` bytes has no room. */
export function* downloadToStore(
  parts: Parts,
  path: string,
  size: number,
  rank: number,
): Procedure<{ fact: Fact; sha256?: string; copy?: OfflineBlob } | undefined> {
  const { catalogStore } = parts;
  const blob = catalogStore.blobs.newName();
  if (!(yield* catalogStore.claim(blob, size, rank))) return undefined;
  let copy: OfflineBlob | undefined;
  try {
    const { fact, sha256 } = yield* catalogStore.room.run({ size, rank }, () => download(parts, path, { blob }));
    // A listing's size may be rounded, or out of date.
    if (fact.file && sha256 && (fact.file.size === size || (yield* catalogStore.claim(blob, fact.file.size, rank)))) {
      copy = { blob, size: fact.file.size, sha256 };
    }
    return { fact, sha256, copy };
  } finally {
    if (!copy) yield* catalogStore.abandon(blob);
  }
}

/**
 * Asks the members for `want`, and calls `take` with the best offer. If `take` returns undefined, that holder has
 * failed, and the others are asked again. Undefined once nobody has an offer.
 */
export function* borrow<T>(
  parts: Parts,
  want: Want,
  absent: Set<PeerId>,
  take: (lead: Lead) => Procedure<T | undefined>,
): Procedure<T | undefined> {
  const failed = new Set<NodeId>();
  for (;;) {
    const lead = yield* parts.neighbours.search(want, failed, absent);
    if (!lead) return undefined;
    const taken = yield* take(lead);
    if (taken !== undefined) return taken;
    failed.add(lead.from);
  }
}

/** Records a member's copy of the version in `known`, or of any version if none was known. */
export function* keepBorrowed(
  parts: Parts,
  known: Fact | undefined,
  { from, offer }: Lead,
  copy: OfflineBlob | undefined,
): Procedure {
  const { path, learnedAt } = offer;
  // The fact gets no new stamp. If a listing came from the origin while the copy was on its way, that listing must
  // overrule the member's word.
  const fact = { stamp: known?.stamp ?? 0, learnedAt, fromOrigin: known?.fromOrigin ?? false, file: statusOf(offer) };
  yield* parts.catalogStore.remember({ path, fact, copy, unchecked: true });
  parts.onUnverified();
  parts.counts.peerFetches++;
  parts.scheduler.emit({ type: 'compensated', path, from });
}

/**
 * Whether the origin's answer `info` must be asked for again. Suppose that the cache asks about a file, then lists its
 * directory, and the listing arrives first and shows another version. Versions have no order, so either answer may be
 * the newer one. `began` is the stamp from when the file was asked about.
 */
function isDisputed({ catalog }: Parts, path: string, began: number, info: FileInfo | undefined): boolean {
  const known = catalog.factOn(path);
  const version = info?.kind === 'file' ? info.version : undefined;
  return known !== undefined && known.stamp > began && known.file?.version !== version;
}

function isSame(a: Status | undefined, b: Status | undefined): boolean {
  return a?.version === b?.version && a?.size === b?.size;
}
