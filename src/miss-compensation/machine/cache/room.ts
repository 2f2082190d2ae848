import { isStoreFull } from '../../../core/stores.js';
import { FILES_AT_ONCE } from '../../limits.js';
import { KEYS } from '../../records.js';
import type { Blobs } from './blobs.js';
import type { Catalog } from './catalog.js';
import type { KeyedMutex } from './locks.js';
import type { RecordStore } from './record-store.js';
import type { Procedure, Scheduler } from './scheduler.js';
import { CHANGED, type Space, UNHOARDED } from './space.js';

/** A guess at what a blob takes on a disk beside its content. */
const BLOCK_BYTES = 4096;
/** A write of up to this size is always worth evicting hoards for. */
const SMALL_BYTES = 64 * 1024;

/** A write to the store, and what it may push out. */
export interface Need {
  readonly size: number;
  /** As in `Space`. */
  readonly rank: number;
  /** A path whose lock the writer holds, and whose copy the write makes useless. */
  readonly replaces?: string | undefined;
  /** The write brings no new content. It is on the way to an emptier store, and may use the room of spares. */
  readonly mayTakeSpares?: boolean;
}

/** The parts of a `CatalogStore` that making room needs. */
interface Holdings {
  readonly catalog: Catalog;
  readonly space: Space;
  readonly blobs: Blobs;
  readonly fileLocks: KeyedMutex;
  readonly directoryLocks: KeyedMutex;
  evict(path: string): string[];
}

/** Something that can be deleted. `free` looks again, since the store may have changed. */
interface Victim {
  readonly bytes: number;
  free(): Procedure;
}

/**
 * Makes room in a store that is full before `maxBytes` is reached. A store does not tell how much room it lacks, so each
 * failure deletes twice as much as the one before. No change is ever deleted.
 */
export class Room {
  readonly #scheduler: Scheduler;
  readonly #store: Holdings;
  readonly #records: RecordStore;
  /** The listings that were erased to make room. */
  readonly #shedListings = new WeakSet<object>();

  constructor(scheduler: Scheduler, store: Holdings, records: RecordStore) {
    this.#scheduler = scheduler;
    this.#store = store;
    this.#records = records;
  }

  /** Runs `write`, and again after making room, until it fits or nothing is left that it may push out. */
  *run<T>(need: Need, write: () => Procedure<T>): Procedure<T> {
    for (let wantedBytes = need.size + BLOCK_BYTES; wantedBytes <= Number.MAX_SAFE_INTEGER; wantedBytes *= 2) {
      try {
        return yield* write();
      } catch (error) {
        const victims = isStoreFull(error) ? this.#choose(need, wantedBytes) : [];
        if (victims.length === 0) throw error;
        yield* this.#scheduler.forEach(victims, FILES_AT_ONCE, (victim) => victim.free());
      }
    }
    return yield* write();
  }

  #choose(need: Need, wantedBytes: number): Victim[] {
    const victims: Victim[] = [];
    let bytes = 0;
    for (const group of this.#groupsFor(need)) {
      for (const victim of group) {
        victims.push(victim);
        bytes += victim.bytes;
        if (bytes >= wantedBytes) break;
      }
      // The next group is dearer, so it is touched only once this one is used up and the write has failed again.
      if (victims.length > 0) break;
    }
    return victims;
  }

  /** What a write may push out, cheapest first. */
  *#groupsFor({ size, rank, replaces, mayTakeSpares }: Need): Generator<Iterable<Victim>> {
    const { catalog, space } = this.#store;
    yield this.#files(space.evictableBy(UNHOARDED));
    yield this.#files(this.#recordsWhere((path) => this.#addsNothing(path)));
    // A file that is larger than all that could go would empty the hoards, and then most likely fail all the same.
    const evictableBytes = space.bytesFrom(UNHOARDED) - space.bytesFrom(Math.max(rank, 0));
    if (size > SMALL_BYTES + evictableBytes + space.files * BLOCK_BYTES) return;
    const own = replaces === undefined ? undefined : catalog.files.get(replaces);
    if (own?.copy && !own.change) yield [{ bytes: 0, free: () => this.#shed(own.path) }];
    yield this.#files(space.evictableBy(rank));
    if (rank !== CHANGED) return;
    // Listings go first: without its record, a removed file would be back in a listing that stays.
    yield this.#listings();
    yield this.#files(this.#recordsWhere(() => true));
    if (mayTakeSpares) yield this.#spares(replaces);
  }

  *#recordsWhere(test: (path: string) => boolean): Generator<string> {
    for (const { path, copy, change } of this.#store.catalog.files.values()) {
      if (!copy && !change && !this.#records.shed.has(path) && test(path)) yield path;
    }
  }

  /** Whether a record does not overrule a listing or a member: it names a file, and no listing shows another. */
  #addsNothing(path: string): boolean {
    const { catalog } = this.#store;
    const file = catalog.files.get(path)?.fact?.file;
    return file !== undefined && (catalog.listedAt(path)?.version ?? file.version) === file.version;
  }

  *#files(paths: Iterable<string>): Generator<Victim> {
    const { catalog, fileLocks } = this.#store;
    for (const path of paths) {
      if (fileLocks.isBusy(path)) continue;
      const bytes = (catalog.files.get(path)?.copy?.size ?? 0) + BLOCK_BYTES;
      yield { bytes, free: () => fileLocks.takeIfFree(path, this.#shed(path)) };
    }
  }

  *#listings(): Generator<Victim> {
    const { catalog, directoryLocks } = this.#store;
    for (const listing of catalog.directories.values()) {
      if (this.#shedListings.has(listing) || directoryLocks.isBusy(listing.path)) continue;
      yield { bytes: BLOCK_BYTES, free: () => directoryLocks.takeIfFree(listing.path, this.#shedListing(listing)) };
    }
  }

  *#spares(own: string | undefined): Generator<Victim> {
    const { fileLocks } = this.#store;
    for (const path of this.#records.spared) {
      if (path === own) yield { bytes: BLOCK_BYTES, free: () => this.#records.eraseSpare(path) };
      else if (!fileLocks.isBusy(path)) {
        yield { bytes: BLOCK_BYTES, free: () => fileLocks.takeIfFree(path, this.#records.eraseSpare(path)) };
      }
    }
  }

  /** Deletes a file's copy, or if it has none, its record. What the record says stays known until the process ends. */
  *#shed(path: string): Procedure {
    const { catalog, blobs } = this.#store;
    const record = catalog.files.get(path);
    if (!record || record.change) return;
    if (record.copy) yield* blobs.discard(this.#store.evict(path));
    // Records go with their copies where they can. Left behind, they would end up filling the disk.
    if (record.copy && !this.#addsNothing(path)) return;
    yield* this.#records.erase(path);
    this.#records.shed.add(path);
  }

  *#shedListing(listing: { readonly path: string }): Procedure {
    this.#shedListings.add(listing);
    yield* this.#scheduler.perform({ kind: 'erase', key: KEYS.listing + listing.path });
  }
}
