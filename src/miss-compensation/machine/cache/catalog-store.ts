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
 * Keeps the catalog in memory and the store in step. A blob is written before the record that names it, and deleted
 * only after that record has changed, so a crash leaves at worst a blob that nothing names.
 *
 * Hold the path's lock, in `fileLocks` or `directoryLocks`, while changing its record or listing.
 */
export class CatalogStore {
  readonly catalog = new Catalog();
  readonly space: Space;
  readonly blobs: Blobs;
  readonly fileLocks = new KeyedMutex();
  readonly directoryLocks = new KeyedMutex();
  /**
   * The version that the application last read or wrote at each path, or null for no file. The application's next
   * change to the path is conditional on that version.
   */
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
      // Eviction deletes a blob without saving the record again, so a stored record may name a copy that is gone.
      this.hold(record.copy && !present.has(record.copy.blob) ? withoutCopy(record) : this.#compact(record));
      for (const blob of blobsOf(record)) unnamed.delete(blob);
    }
    for (const key of saved.damaged) {
      const text = `the record ${show(key)} in the store is damaged and is ignored. Delete it once you have looked at it.`;
      this.#scheduler.report({ error: new CoveyError('CORRUPT', text) });
    }
    // Blobs that no record names are left over from a crash, and are swept. But a damaged record may have named the
    // only copy of a change, so while there is one, they all stay.
    if (!saved.damaged.some((key) => key.startsWith(KEYS.file))) yield* this.blobs.discard(unnamed);
  }

  /** Makes a fact, with a new stamp, of an answer that the origin has just given. */
  factFrom(info: FileInfo | undefined): Fact {
    const file = info?.kind === 'file' ? statusOf(info) : undefined;
    return { stamp: this.catalog.nextStamp(), learnedAt: this.#scheduler.wallTime, fromOrigin: true, file };
  }

  /**
   * Changes a record in memory only, and makes the file the most recently used. Returns the blobs that the old record
   * named and the new one does not.
   */
  hold(record: OfflineFileRecord): string[] {
    const old = this.catalog.files.get(record.path);
    const named = blobsOf(record);
    for (const blob of named) this.space.release(blob);
    this.space.replace(old, record);
    this.catalog.put(record);
    if (this.catalog.names > this.#maxKnownNames) this.#trimCatalog.join();
    return blobsOf(old).filter((blob) => !named.includes(blob));
  }

  /**
   * Saves a record, and then changes it in memory. If the save fails, nothing changes and its new blobs are given up.
   */
  *commit(record: OfflineFileRecord): Procedure {
    try {
      yield* this.#save(record);
    } catch (error) {
      yield* this.#undo(record);
      throw error;
    }
    yield* this.blobs.discard(this.hold(record));
  }

  /**
   * Changes the record of a file with no logged change: first in memory, and then in the store. If the store fails,
   * that is reported and not thrown, because what was learnt is still true and the read can go on.
   */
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

  /** Reserves `size` bytes for `blob`, evicting files as `Space.victimsFor` decides. False if there is no room. */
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

  /** Most records repeat what a listing says of the file. Sharing the listing's object and strings saves memory. */
  #compact(record: OfflineFileRecord): OfflineFileRecord {
    const { path, fact, copy, unchecked, change } = record;
    const listed = this.catalog.directories.get(parentOf(path))?.children.get(path);
    if (!fact?.file || !listed || !STATUS_FIELDS.every((field) => listed[field] === fact.file?.[field])) return record;
    return { path: listed.path, fact: { ...fact, file: listed }, copy, unchecked, change };
  }

  /**
   * Drops a file's copy, and returns the blob to delete. The record stays, so the cache still knows the file's version
   * and will not accept another version from a member.
   */
  #evict(path: string): string[] {
    const record = this.catalog.files.get(path);
    if (this.space.rankOf(path) !== UNHOARDED) this.#scheduler.emit({ type: 'evicted', path });
    return record ? this.hold(withoutCopy(record)) : [];
  }

  #save(record: OfflineFileRecord): Procedure<undefined> {
    const bytes = encode(fileRecordField, record);
    return this.#scheduler.perform({ kind: 'save', key: KEYS.file + record.path, bytes });
  }

  /**
   * Cleans up after a failed save of `record`. A write that rejects may have reached the store all the same. If the new
   * blobs were deleted then, a restart would find a change without its content. So the old record is saved again first,
   * and if that fails too, the blobs stay.
   */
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

  /** Reports a failure instead of throwing it. Returns whether the procedure succeeded. */
  *#tolerate(procedure: Procedure<unknown>): Procedure<boolean> {
    try {
      yield* procedure;
      return true;
    } catch (error) {
      this.#scheduler.report({ error });
      return false;
    }
  }

  /**
   * Forgets records and listings until there is room, lowest stamp first. In another order, the cache could forget the
   * listing that showed a copy to be out of date, keep the copy, and serve it again.
   */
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
