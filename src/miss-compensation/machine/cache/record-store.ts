import { equalBytes } from '../../../core/bytes.js';
import { encode } from '../../../core/encoding/fields.js';
import { CoveyError, show } from '../../../core/errors.js';
import { isStoreFull } from '../../../core/stores.js';
import { fileRecordField, KEYS, type OfflineFileRecord, type OfflineStoreContents } from '../../records.js';
import type { Catalog } from './catalog.js';
import type { Procedure, Scheduler } from './scheduler.js';

/** What a start makes of the records in the store. */
interface SortedOut {
  readonly records: readonly OfflineFileRecord[];
  /** The paths whose record and spare do not agree, and must be saved again. */
  readonly repairs: readonly string[];
  /** False if some record is lost, so that the blobs which it names are unknown. */
  readonly isWhole: boolean;
  /** The paths whose change may have been logged after a write whose record is lost. */
  readonly afterLoss: ReadonlySet<string>;
}

/**
 * Writes the records of files to the store. The record of a change is all that says where its content belongs, and
 * nothing else could replace it. So it is saved a second time, as a spare, which a start uses if the first is damaged.
 */
export class RecordStore {
  /** The paths that have, or may have, a spare in the store. */
  readonly spared = new Set<string>();
  /** The paths whose record is only in memory, because it was erased to make room. */
  readonly shed = new Set<string>();
  readonly #scheduler: Scheduler;
  readonly #catalog: Catalog;
  readonly #keepsSpares: boolean;
  readonly #unreadable = new Set<string>();

  constructor(scheduler: Scheduler, catalog: Catalog, keepsSpares: boolean) {
    this.#scheduler = scheduler;
    this.#catalog = catalog;
    this.#keepsSpares = keepsSpares;
  }

  /** Chooses between each record and its spare, and reports the damage. */
  sortOut(saved: OfflineStoreContents): SortedOut {
    const records = new Map(saved.files.map((record) => [record.path, record]));
    const spares = new Map(saved.spares?.map((spare) => [spare.path, spare]));
    const repairs = new Set<string>();
    for (const [path, spare] of spares) {
      const record = records.get(path);
      this.spared.add(path);
      if (!record) records.set(path, spare);
      if (!record || !equalBytes(encode(fileRecordField, record), encode(fileRecordField, spare))) repairs.add(path);
    }
    for (const { path, change } of records.values()) {
      if (change && this.#keepsSpares && !spares.has(path)) repairs.add(path);
    }
    let isWhole = true;
    let isSpareLost = false;
    for (const key of saved.damaged) {
      const prefix = [KEYS.file, KEYS.spare].find((each) => key.startsWith(each));
      const path = prefix && key.slice(prefix.length);
      const isSaved = path !== undefined && records.has(path);
      if (path && prefix === KEYS.spare) this.spared.add(path);
      if (isSaved) repairs.add(path);
      else if (path && (prefix === KEYS.spare || !saved.hasSpares)) this.#unreadable.add(path);
      if (key === '' || (path && !isSaved)) isWhole = false;
      if (prefix === KEYS.spare && !isSaved) isSpareLost = true;
      this.#scheduler.report({ error: damageTo(key, isSaved) });
    }
    // Only a store of the last release has changes that never had a spare, and those are older than all that have one.
    const isAfterLoss = ({ path, change }: OfflineFileRecord): boolean =>
      change !== undefined && (isSpareLost || (!isWhole && !saved.hasSpares && !spares.has(path)));
    const afterLoss = new Set([...records.values()].filter(isAfterLoss).map(({ path }) => path));
    return { records: [...records.values()], repairs: [...repairs], isWhole, afterLoss };
  }

  /**
   * Whether the store has a record of `path` that could not be read and may hold a change. Only a later change may
   * replace that record: once it is gone, the next start sweeps its content.
   */
  isUnreadable(path: string): boolean {
    return this.#unreadable.has(path);
  }

  /** Saves a record by means of `write`. If `spareIsOptional`, a full store may leave the record without its spare. */
  *save(
    record: OfflineFileRecord,
    write: (key: string, bytes: Uint8Array) => Procedure<unknown>,
    spareIsOptional: boolean,
  ): Procedure {
    const { path } = record;
    const bytes = encode(fileRecordField, record);
    const needsSpare = this.#needsSpare(record);
    try {
      if (needsSpare) yield* this.#saveSpare(path, write(KEYS.spare + path, bytes));
    } catch (error) {
      if (!spareIsOptional || !isStoreFull(error)) throw error;
      yield* this.eraseSpare(path);
    }
    this.shed.delete(path);
    yield* write(KEYS.file + path, bytes);
    this.#unreadable.delete(path);
    if (!needsSpare) yield* this.eraseSpare(path);
  }

  *erase(path: string): Procedure {
    this.shed.delete(path);
    if (this.#unreadable.has(path)) return;
    // A spare without its record would count as the record at the next start.
    yield* this.eraseSpare(path);
    yield* this.#scheduler.perform({ kind: 'erase', key: KEYS.file + path });
  }

  *eraseSpare(path: string): Procedure {
    if (!this.spared.has(path)) return;
    yield* this.#scheduler.perform({ kind: 'erase', key: KEYS.spare + path });
    this.spared.delete(path);
  }

  /** A write that fails may still have reached the store, so the spare counts as there either way. */
  *#saveSpare(path: string, writing: Procedure<unknown>): Procedure {
    try {
      yield* writing;
    } finally {
      this.spared.add(path);
    }
  }

  /** Beside changes, the record of a removed file needs one while a listing still shows the file. */
  #needsSpare({ path, fact, change }: OfflineFileRecord): boolean {
    const listed = this.#catalog.listedAt(path)?.kind === 'file';
    return this.#keepsSpares && (change !== undefined || (listed && fact !== undefined && !fact.file));
  }
}

function damageTo(key: string, isSaved: boolean): CoveyError {
  const what = key === '' ? 'a blob whose key is lost' : `the record ${show(key)}`;
  const outcome = isSaved ? '. Its second copy is used.' : ' and is ignored. Delete it once you have looked at it.';
  return new CoveyError('CORRUPT', `${what} in the store is damaged${outcome}`);
}
