import { CoveyError, hasCode, show } from '../../../core/errors.js';
import { checkWhole, nobodyHas } from '../../errors.js';
import type { Fact, OfflineBlob } from '../../records.js';
import { withoutCopy } from './catalog-store.js';
import { borrow, check, download, keepBorrowed } from './fetching.js';
import type { Parts } from './parts.js';
import type { Procedure } from './scheduler.js';

/** A file's content, or the knowledge that there is no such file. */
export interface Found {
  readonly data: Uint8Array | undefined;
  readonly sha256?: string | undefined;
}

/**
 * Reads a file from the first source that has it: this cache's own change, the origin, the cached copy, or a member.
 * The caller holds the file's lock.
 */
export function* readFile(parts: Parts, path: string): Procedure<Found> {
  const { catalog, connectivity, catalogStore } = parts;
  const change = catalog.files.get(path)?.change;
  if (change) return change.content ? yield* readChange(parts, path, change.content) : { data: undefined };

  const asked = connectivity.connected;
  let found =
    (yield* connectivity.attempt(readConnected(parts, path)))?.value ?? (yield* readDisconnected(parts, path));
  // The origin may be back although no probe has found it yet.
  if (!found && !asked && (yield* connectivity.probeBriefly()))
    found = (yield* connectivity.attempt(readConnected(parts, path)))?.value;
  if (!found) throw nobodyHas(path, catalog.factOn(path)?.file?.version);

  const record = catalog.files.get(path);
  // Give the path a record even if nothing else is known of it. Entries of `seen` are forgotten together with their
  // records, so one without a record would stay for ever.
  if (!record) catalogStore.hold({ path });
  catalogStore.seen.set(path, {
    base: found.data && record?.fact?.file?.version,
    baseSha256: found.sha256,
    stamp: catalog.nextStamp(),
  });
  return found;
}

/** The content of a change. Undefined if the store has damaged it, whether or not the store itself has noticed. */
export function* readLogged(parts: Parts, path: string, content: OfflineBlob): Procedure<Uint8Array | undefined> {
  checkWhole(path, content.size);
  return yield* parts.scheduler.perform({ kind: 'read-blob', content, verify: true });
}

function* readChange(parts: Parts, path: string, content: OfflineBlob): Procedure<Found> {
  const data = yield* readLogged(parts, path, content);
  if (!data)
    throw new CoveyError('CORRUPT', `the store has damaged the change to ${show(path)}. Write the file again.`);
  parts.counts.localHits++;
  return { data, sha256: content.sha256 };
}

function* readConnected(parts: Parts, path: string): Procedure<Found> {
  const { catalog, catalogStore } = parts;
  try {
    if (catalog.files.get(path)?.copy) {
      if ((yield* check(parts, path))?.kind !== 'file') return { data: undefined };
      const found = yield* readCopy(parts, path);
      if (found) return found;
    }
    const { fact, data, sha256 } = yield* download(parts, path, 'memory');
    // A copy of this content is still held if the store failed to give it. It stays, for when the store is better.
    const held = catalog.files.get(path);
    if (held?.copy && held.copy.sha256 === sha256 && held.fact?.file?.version === fact.file?.version) {
      return { data, sha256 };
    }
    const copy = data && sha256 ? yield* catalogStore.cacheContent(path, data, sha256) : undefined;
    yield* catalogStore.remember({ path, fact, copy });
    return { data, sha256 };
  } catch (error) {
    // The origin now refuses the file. Drop the copy, or the application could still read it by going offline.
    if (hasCode(error, 'FORBIDDEN')) yield* dropCopy(parts, path);
    throw error;
  }
}

function* readDisconnected(parts: Parts, path: string): Procedure<Found | undefined> {
  const found = yield* readCopy(parts, path);
  if (found) return found;
  const known = parts.catalog.factOn(path);
  return known && !known.file ? { data: undefined } : yield* compensate(parts, path, known);
}

/** A copy that the store cannot give is a miss. One that is damaged is also dropped. */
function* readCopy(parts: Parts, path: string): Procedure<Found | undefined> {
  const record = parts.catalog.files.get(path);
  const held = parts.catalog.cleanCopy(path);
  if (!record || !held) return undefined;
  parts.catalogStore.hold(record);
  checkWhole(path, held.copy.size);
  let data: Uint8Array | undefined;
  try {
    data = yield* parts.scheduler.perform({ kind: 'read-blob', content: held.copy });
  } catch (error) {
    parts.scheduler.report({ error });
    return undefined;
  }
  if (data) parts.counts.localHits++;
  else yield* dropCopy(parts, path);
  return data && { data, sha256: held.copy.sha256 };
}

/** Makes up for a miss with a member's copy. If the file's version is known, only that version will do. */
function compensate(parts: Parts, path: string, known: Fact | undefined): Procedure<Found | undefined> {
  const want = { path, kind: 'file', version: known?.file?.version } as const;
  return borrow(parts, want, new Set(), function* (lead) {
    checkWhole(path, lead.offer.size);
    const got = yield* parts.neighbours.fetch(want, lead, 'memory');
    if (!got) return undefined;
    yield* keepBorrowed(parts, known, lead, yield* parts.catalogStore.cacheContent(path, got.data, got.sha256));
    return got;
  });
}

export function* dropCopy({ catalog, catalogStore }: Parts, path: string): Procedure {
  const record = catalog.files.get(path);
  if (record?.copy && !record.change) yield* catalogStore.remember(withoutCopy(record));
}
