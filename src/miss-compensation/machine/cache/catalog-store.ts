import { encode } from '../../../core/encoding/fields.js';
import type { FileInfo } from '../../../core/storage.js';
import { isStoreFull } from '../../../core/stores.js';
import { FILES_AT_ONCE } from '../../limits.js';
import {
  blobsOf,
  type Change,
  type Fact,
  KEYS,
  listingField,
  type OfflineBlob,
  type OfflineFileRecord,
  type OfflineListing,
  type OfflineStoreContents,
  SPARE_SUFFIX,
  statusOf,
} from '../../records.js';
import { Blobs } from './blobs.js';
import { Catalog } from './catalog.js';
import { CoalescedTask, KeyedMutex } from './locks.js';
import { destinationOf } from './log-order.js';
import { RecordStore } from './record-store.js';
import { type Need, Room } from './room.js';
import type { Procedure, Scheduler } from './scheduler.js';
import type { MissCompensationSettings } from './settings.js';
import { CHANGED, Space, UNHOARDED } from './space.js';

const STATUS_FIELDS = ['version', 'size', 'modifiedAt'] as const;

/** The version that a change replaces, with the hash of its content if that is known. Without a version: no file. */
export type Base = Pick<Change, 'base' | 'baseSha256'>;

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
  readonly room: Room;
  /** What the application last read or wrote at each path, and when. Its next change there is conditional on that. */
  readonly seen = new Map<string, Base & { readonly stamp: number }>();
  readonly #records: RecordStore;
  readonly #keepsSpares: boolean;
  readonly #scheduler: Scheduler;
  readonly #maxKnownNames: number;
  readonly #trimCatalog: CoalescedTask;

  constructor(scheduler: Scheduler, settings: MissCompensationSettings) {
    this.#scheduler = scheduler;
    this.#maxKnownNames = settings.maxKnownNames;
    this.#trimCatalog = new CoalescedTask(scheduler, () => this.#forgetOldest());
    this.space = new Space(settings.maxBytes);
    this.blobs = new Blobs(scheduler, settings.run);
    this.#keepsSpares = settings.keepsSpares === true;
    this.#records = new RecordStore(scheduler, this.catalog, this.#keepsSpares);
    this.room = new Room(scheduler, this, this.#records);
  }

  /** Fills the catalog from what the store holds, and repairs the store. It never throws. */
  *restore(saved: OfflineStoreContents): Procedure {
    const { records, repairs, isWhole, afterLoss } = this.#records.sortOut(saved);
    this.blobs.avoidNames(saved.blobs.concat([...records, ...(saved.spares ?? [])].flatMap(blobsOf)));
    const present = new Set(saved.blobs);
    const unnamed = new Set(saved.blobs);
    this.space.setHoards(new Map(saved.hoards.map(({ path, priority }) => [path, priority])));
    for (const listing of saved.listings) this.catalog.putListing(listing);
    for (const record of records.toSorted((a, b) => (a.fact?.stamp ?? 0) - (b.fact?.stamp ?? 0))) {
      // Eviction deletes a blob without saving the record again, so a stored record may name a copy that is gone.
      this.hold(record.copy && !present.has(record.copy.blob) ? withoutCopy(record) : this.#compact(record));
      for (const blob of blobsOf(record)) unnamed.delete(blob);
    }
    // Blobs that no record names are left over from a crash, and are swept. But a record that cannot be read may name
    // the only copy of a change, so while there is one, they all stay. So do those of a spare, until it is replaced.
    const spared = (saved.spares ?? []).flatMap(blobsOf).filter((blob) => unnamed.delete(blob));
    if (isWhole) yield* this.blobs.discard(unnamed);
    const unsaved = new Set([...repairs, ...this.#stopRemovals(afterLoss)]);
    const repairing = this.#scheduler.forEach(unsaved, FILES_AT_ONCE, (path) =>
      this.fileLocks.take(path, this.#saveAgain(path)),
    );
    if ((yield* this.#scheduler.tolerate(repairing)) && isWhole) yield* this.blobs.discard(spared);
  }

  /** Saves a record of which there is only one, such as the table of hoards. */
  *saveSingle(key: typeof KEYS.hoards | typeof KEYS.tree, bytes: Uint8Array): Procedure {
    for (const each of this.#keepsSpares ? [key, key + SPARE_SUFFIX] : [key]) {
      yield* this.#save(each, bytes, { rank: CHANGED });
    }
  }

  /** Makes a fact, with a new stamp, of an answer that the origin has just given. */
  factFrom(info: FileInfo | undefined): Fact {
    const file = info?.kind === 'file' ? statusOf(info) : undefined;
    const fact = { stamp: this.catalog.nextStamp(), learnedAt: this.#scheduler.wallTime, fromOrigin: true, file };
    return info?.kind === 'directory' ? { ...fact, isDirectory: true } : fact;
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
      yield* this.#saveRecord(record, this.#needOf(record));
    } catch (error) {
      yield* this.#undo(record, error);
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
    const need = { rank: this.space.rankOf(record.path) };
    if (!this.#records.isUnreadable(record.path)) yield* this.#scheduler.tolerate(this.#saveRecord(record, need));
    yield* this.blobs.discard(unnamed);
  }

  *rememberListing(listing: OfflineListing): Procedure {
    this.catalog.putListing(listing);
    if (this.catalog.names > this.#maxKnownNames) this.#trimCatalog.join();
    const bytes = encode(listingField, listing);
    yield* this.#scheduler.tolerate(
      this.#save(KEYS.listing + listing.path, bytes, { rank: this.space.rankOf(listing.path) }),
    );
  }

  /** Reserves `size` bytes for `blob`, evicting files as `Space.victimsFor` decides. False if there is no room. */
  *claim(blob: string, size: number, rank: number): Procedure<boolean> {
    this.space.release(blob);
    const victims = this.space.victimsFor(size, rank, (path) => this.fileLocks.isBusy(path));
    if (!victims) return false;
    this.space.claim(blob, Math.max(0, size), rank);
    yield* this.blobs.discard(victims.flatMap((path) => this.evict(path)));
    return true;
  }

  /** Gives up a claim, and whatever was written under it. */
  *abandon(blob: string): Procedure {
    this.space.release(blob);
    yield* this.blobs.discard([blob]);
  }

  /** Writes a blob that has been claimed. */
  *fill(blob: string, bytes: Uint8Array, need: Omit<Need, 'size'>): Procedure {
    try {
      yield* this.#save(KEYS.blob + blob, bytes, need);
    } catch (error) {
      yield* this.abandon(blob);
      throw error;
    }
  }

  /** Keeps content that a read brought, if there is room and the store takes it. */
  *cacheContent(path: string, data: Uint8Array, sha256: string): Procedure<OfflineBlob | undefined> {
    const blob = this.blobs.newName();
    const rank = this.space.rankOf(path);
    if (!(yield* this.claim(blob, data.length, rank))) return undefined;
    const stored = yield* this.#scheduler.tolerate(this.fill(blob, data, { rank }));
    return stored ? { blob, size: data.length, sha256 } : undefined;
  }

  /**
   * Drops a file's copy, and returns the blob to delete. The record stays, so the cache still knows the file's version
   * and will not accept another version from a member.
   */
  evict(path: string): string[] {
    const record = this.catalog.files.get(path);
    if (this.space.rankOf(path) !== UNHOARDED) this.#scheduler.emit({ type: 'evicted', path });
    return record ? this.hold(withoutCopy(record)) : [];
  }

  /**
   * Makes a conflict of each removal that may have been waiting for a write whose record is lost, and returns their paths.
   * Suppose that a is moved to b, and the store loses the write of b. The removal of a would have nothing to wait for,
   * and would destroy the last sound copy.
   */
  #stopRemovals(afterLoss: ReadonlySet<string>): string[] {
    const { catalog } = this;
    const stopped: string[] = [];
    for (const path of [...catalog.changed]) {
      const record = catalog.files.get(path);
      const change = record?.change;
      if (change?.base === undefined || change.conflict || (change.content && change.removedAt === undefined)) continue;
      if (!afterLoss.has(path) && catalog.files.has(destinationOf(catalog, path))) continue;
      this.hold({ ...record, path, change: { ...change, conflict: 'damaged' } });
      this.#scheduler.emit({ type: 'conflict', path, reason: 'damaged' });
      stopped.push(path);
    }
    return stopped;
  }

  /** Most records repeat what a listing says of the file. Sharing the listing's object and strings saves memory. */
  #compact(record: OfflineFileRecord): OfflineFileRecord {
    const { path, fact, copy, unchecked, change } = record;
    const listed = this.catalog.listedAt(path);
    if (!fact?.file || !listed || !STATUS_FIELDS.every((field) => listed[field] === fact.file?.[field])) return record;
    return { path: listed.path, fact: { ...fact, file: listed }, copy, unchecked, change };
  }

  #save(key: string, bytes: Uint8Array, need: Omit<Need, 'size'>): Procedure<undefined> {
    return this.room.run({ ...need, size: bytes.length }, () => this.#scheduler.perform({ kind: 'save', key, bytes }));
  }

  #saveRecord(record: OfflineFileRecord, need: Omit<Need, 'size'>): Procedure {
    const save = (key: string, bytes: Uint8Array): Procedure<undefined> => this.#save(key, bytes, need);
    // A change that brings no new content must not fail for want of a spare, or a full store could never be emptied.
    return this.#records.save(record, save, need.mayTakeSpares === true);
  }

  *#saveAgain(path: string): Procedure {
    const record = this.catalog.files.get(path);
    if (record) yield* this.#saveRecord(record, { rank: CHANGED });
  }

  #needOf({ path, change, copy, unchecked }: OfflineFileRecord): Omit<Need, 'size'> {
    if (unchecked) return { rank: this.space.rankOf(path) };
    const old = this.catalog.files.get(path);
    const bringsContent = change?.content !== undefined && change.content.blob !== old?.change?.content?.blob;
    return { rank: CHANGED, replaces: copy ? undefined : path, mayTakeSpares: !bringsContent };
  }

  /**
   * Cleans up after a failed save of `record`. A write that rejects may have reached the store all the same. If the new
   * blobs were deleted then, a restart would find a change without its content. So the old record is saved again first,
   * and if that fails too, the blobs stay.
   */
  *#undo(record: OfflineFileRecord, failure: unknown): Procedure {
    const old = this.catalog.files.get(record.path) ?? { path: record.path };
    const added = blobsOf(record).filter((blob) => !blobsOf(old).includes(blob));
    const save = (key: string, bytes: Uint8Array): Procedure<undefined> =>
      this.#scheduler.perform({ kind: 'save', key, bytes });
    for (const blob of added) this.space.release(blob);
    try {
      yield* this.#records.save(old, save, true);
    } catch (error) {
      // A store with no room for either record still has the old one. The blobs would keep it full for good.
      if (!isStoreFull(failure) || !isStoreFull(error)) return;
    }
    yield* this.blobs.discard(added);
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
    yield* this.#records.erase(path);
    yield* this.blobs.discard(blobsOf(record));
  }
}

export function withoutCopy({ path, fact, change }: OfflineFileRecord): OfflineFileRecord {
  return { path, fact, change };
}
