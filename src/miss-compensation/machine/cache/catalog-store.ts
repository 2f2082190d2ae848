import { encode } from '../../../core/encoding/fields.js';
import { CoveyError, show } from '../../../core/errors.js';
import { parentOf } from '../../../core/paths.js';
import type { FileInfo } from '../../../core/storage.js';
import { FILES_AT_ONCE } from '../../limits.js';
import {
  blobsOf,
  type Fact,
  fileRecordField,
  KEYS,
  listingField,
  type OfflineBlob,
  type OfflineFileRecord,
  type OfflineListing,
  statusOf,
} from '../../records.js';
import { Blobs } from './blobs.js';
import { Catalog } from './catalog.js';
import { CoalescedTask, KeyedMutex } from './locks.js';
import type { Procedure, Scheduler } from './scheduler.js';
import type { MissCompensationSettings } from './settings.js';
import { Space, UNHOARDED } from './space.js';

const STATUS_FIELDS = ['version', 'size', 'modifiedAt'] as const;

/**
 * Keeps the catalog and the store in step. A blob is written before the record that names it and deleted after, so a
 * crash leaves at worst a blob that nothing names. Whoever changes a record or a listing holds its turn.
 */
export class CatalogStore {
  readonly catalog = new Catalog();
  readonly space: Space;
  readonly blobs: Blobs;
  readonly fileLocks = new KeyedMutex();
  readonly directoryLocks = new KeyedMutex();
  /** The version that the application last read or wrote at each path; null for no file. Its next change builds on it. */
  readonly seen = new Map<string, string | null>();
  readonly #scheduler: Scheduler;
  readonly #maxKnownNames: number;
  readonly #trimCatalog: CoalescedTask;

  constructor(scheduler: Scheduler, settings: MissCompensationSettings) {
    this.#scheduler = scheduler;
    this.#maxKnownNames = settings.maxKnownNames;
    this.#trimCatalog = new CoalescedTask(scheduler, () => this.#forgetOldest());
    this.space = new Space(settings.maxBytes);
    this.blobs = new Blobs(scheduler, settings.run);
  }

  *load(): Procedure {
    const saved = yield* this.#scheduler.perform({ kind: 'load' });
    this.blobs.avoidNames(saved.blobs.concat(saved.files.flatMap(blobsOf)));
    const present = new Set(saved.blobs);
    const unnamed = new Set(saved.blobs);
    this.space.setHoards(new Map(saved.hoards.map(({ path, priority }) => [path, priority])));
    for (const listing of saved.listings) this.catalog.putListing(listing);
    for (const record of saved.files.toSorted((a, b) => (a.fact?.stamp ?? 0) - (b.fact?.stamp ?? 0))) {
      // Eviction deletes only the blob.
      this.hold(record.copy && !present.has(record.copy.blob) ? withoutCopy(record) : this.#compact(record));
      for (const blob of blobsOf(record)) unnamed.delete(blob);
    }
    for (const key of saved.damaged) {
      const text = `the record ${show(key)} in the store is damaged and is ignored. Delete it once you have looked at it.`;
      this.#scheduler.report({ error: new CoveyError('CORRUPT', text) });
    }
    // A damaged record may have named the only copy of a change.
    if (!saved.damaged.some((key) => key.startsWith(KEYS.file))) yield* this.blobs.discard(unnamed);
  }

  /** What the origin has said just now. */
  factFrom(info: FileInfo | undefined): Fact {
    const file = info?.kind === 'file' ? statusOf(info) : undefined;
    return { stamp: this.catalog.nextStamp(), learnedAt: this.#scheduler.wallTime, fromOrigin: true, file };
  }

  /** Changes a record in memory only, and counts as a use of it. Returns the blobs that it no longer names. */
  hold(record: OfflineFileRecord): string[] {
    const old = this.catalog.files.get(record.path);
    const named = blobsOf(record);
    for (const blob of named) this.space.release(blob);
    this.space.replace(old, record);
    this.catalog.put(record);
    if (this.catalog.names > this.#maxKnownNames) this.#trimCatalog.join();
    return blobsOf(old).filter((blob) => !named.includes(blob));
  }

  /** Changes a record once the store has it. If that fails, nothing changes and its new blobs are given up. */
  *commit(record: OfflineFileRecord): Procedure {
    try {
      yield* this.#save(record);
    } catch (error) {
      yield* this.#undo(record);
      throw error;
    }
    yield* this.blobs.discard(this.hold(record));
  }

  /** Changes a record that has no change. What was learnt stays true, and the read goes on, even if the store fails. */
  *remember(record: OfflineFileRecord): Procedure {
    const unnamed = this.hold(record);
    yield* this.#tolerate(this.#save(record));
    yield* this.blobs.discard(unnamed);
  }

  *rememberListing(listing: OfflineListing): Procedure {
    this.catalog.putListing(listing);
    if (this.catalog.names > this.#maxKnownNames) this.#trimCatalog.join();
    const bytes = encode(listingField, listing);
    yield* this.#tolerate(this.#scheduler.perform({ kind: 'save', key: KEYS.listing + listing.path, bytes }));
  }

  /** Sets aside `size` bytes for `blob`, evicting lesser files. False if there is no room. */
  *claim(blob: string, size: number, rank: number): Procedure<boolean> {
    this.space.release(blob);
    const victims = this.space.victimsFor(size, rank, (path) => this.fileLocks.isBusy(path));
    if (!victims) return false;
    this.space.claim(blob, Math.max(0, size), rank);
    yield* this.blobs.discard(victims.flatMap((path) => this.#evict(path)));
    return true;
  }

  /** Gives up a claim, and whatever was written under it. */
  *abandon(blob: string): Procedure {
    this.space.release(blob);
    yield* this.blobs.discard([blob]);
  }

  /** Writes a blob that has been claimed. */
  *fill(blob: string, bytes: Uint8Array): Procedure {
    try {
      yield* this.#scheduler.perform({ kind: 'save', key: KEYS.blob + blob, bytes });
    } catch (error) {
      yield* this.abandon(blob);
      throw error;
    }
  }

  /** Keeps content that a read brought, if there is room and the store takes it. */
  *cacheContent(path: string, data: Uint8Array, sha256: string): Procedure<OfflineBlob | undefined> {
    const blob = this.blobs.newName();
    if (!(yield* this.claim(blob, data.length, this.space.rankOf(path)))) return undefined;
    return (yield* this.#tolerate(this.fill(blob, data))) ? { blob, size: data.length, sha256 } : undefined;
  }

  /** Most records repeat what a listing says. Sharing its object and texts keeps a large index smaller. */
  #compact(record: OfflineFileRecord): OfflineFileRecord {
    const { path, fact, copy, unchecked, change } = record;
    const listed = this.catalog.directories.get(parentOf(path))?.children.get(path);
    if (!fact?.file || !listed || !STATUS_FIELDS.every((field) => listed[field] === fact.file?.[field])) return record;
    return { path: listed.path, fact: { ...fact, file: listed }, copy, unchecked, change };
  }

  /** The record stays, so that the version is still known and no member can pass another off as it. */
  #evict(path: string): string[] {
    const record = this.catalog.files.get(path);
    if (this.space.rankOf(path) !== UNHOARDED) this.#scheduler.emit({ type: 'evicted', path });
    return record ? this.hold(withoutCopy(record)) : [];
  }

  #save(record: OfflineFileRecord): Procedure<undefined> {
    const bytes = encode(fileRecordField, record);
    return this.#scheduler.perform({ kind: 'save', key: KEYS.file + record.path, bytes });
  }

  /** A write that rejects may yet have landed, so its blobs may go only once the old record is surely back. */
  *#undo(record: OfflineFileRecord): Procedure {
    const old = this.catalog.files.get(record.path) ?? { path: record.path };
    const added = blobsOf(record).filter((blob) => !blobsOf(old).includes(blob));
    for (const blob of added) this.space.release(blob);
    try {
      yield* this.#save(old);
    } catch {
      return;
    }
    yield* this.blobs.discard(added);
  }

  *#tolerate(procedure: Procedure<unknown>): Procedure<boolean> {
    try {
      yield* procedure;
      return true;
    } catch (error) {
      this.#scheduler.report({ error });
      return false;
    }
  }

  /** Oldest first, so that forgetting a report does not bring back one that it had overruled. */
  *#forgetOldest(): Procedure {
    const { catalog } = this;
    const files = [...catalog.files.values()].map(({ path, fact }) => ({ path, stamp: fact?.stamp ?? 0 }));
    const oldest = [...files, ...catalog.directories.values()].sort((a, b) => a.stamp - b.stamp);
    yield* this.#scheduler.forEach(oldest, FILES_AT_ONCE, (report) =>
      'children' in report
        ? this.directoryLocks.take(report.path, this.#forgetListing(report.path))
        : this.fileLocks.take(report.path, this.#forgetFile(report.path)),
    );
  }

  get #crowded(): boolean {
    return this.catalog.names > 0.9 * this.#maxKnownNames;
  }

  *#forgetListing(path: string): Procedure {
    if (!this.#crowded) return;
    this.catalog.forgetListing(path);
    yield* this.#scheduler.perform({ kind: 'erase', key: KEYS.listing + path });
  }

  *#forgetFile(path: string): Procedure {
    const record = this.catalog.files.get(path);
    if (!this.#crowded || record?.change) return;
    this.space.replace(record, undefined);
    this.catalog.forget(path);
    this.seen.delete(path);
    yield* this.#scheduler.perform({ kind: 'erase', key: KEYS.file + path });
    yield* this.blobs.discard(blobsOf(record));
  }
}

export function withoutCopy({ path, fact, change }: OfflineFileRecord): OfflineFileRecord {
  return { path, fact, change };
}
