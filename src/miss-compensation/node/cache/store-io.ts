import { collectExactly } from '../../../core/bytes.js';
import { decode, encode, type Field, type ValueOf } from '../../../core/encoding/fields.js';
import { CoveyError, closedError, hasCode, show } from '../../../core/errors.js';
import type { Store } from '../../../core/storage.js';
import { readBytes, type StoreSurvey, surveyOf } from '../../../core/stores.js';
import { inBatches } from '../../../runtime/batches.js';
import { ContextQueue } from '../../../runtime/context-queue.js';
import { FILES_AT_ONCE } from '../../limits.js';
import {
  fileRecordField,
  hoardsField,
  identityField,
  KEYS,
  listingField,
  type OfflineBlob,
  type OfflineStoreContents,
  STORE_FORMAT,
  treeField,
} from '../../records.js';
import { hashOf } from './content.js';
import type { TimedStore } from './timed-store.js';

/** The id of the origin whose files are in `store`. Undefined if no offline cache has used it. */
export async function originOfStore(store: Store): Promise<string | undefined> {
  return (await identityOf(store))?.origin;
}

async function identityOf(store: Store): Promise<ValueOf<typeof identityField> | undefined> {
  const identity = await readRecord(store, KEYS.identity, identityField);
  if (!identity || identity.format === STORE_FORMAT) return identity;
  const text = `the store holds an offline cache of format ${identity.format}, and this release reads ${STORE_FORMAT}.`;
  throw new CoveyError('INVALID_ARGUMENT', `${text} Upgrade Covey, or use another store.`);
}

/** How many records may fail to be read, for another reason than damage, before the whole store counts as failing. */
const MAX_UNREADABLE = 16;

/** What a start could not read. */
interface Damage {
  /** An empty key stands for one that is lost. */
  readonly keys: Set<string>;
  unreadable: number;
}

/** The machine's tasks on the store. */
export class StoreIo {
  readonly #store: TimedStore;
  readonly #queue = new ContextQueue(FILES_AT_ONCE);
  #closed = false;

  constructor(store: TimedStore) {
    this.#store = store;
  }

  async load(origin: string): Promise<OfflineStoreContents> {
    const damage: Damage = { keys: new Set(), unreadable: 0 };
    const identity = await this.#run(() => identityOf(this.#store)).catch((error) => {
      if (!hasCode(error, 'CORRUPT')) throw error;
      damage.keys.add(KEYS.identity);
    });
    if (identity && identity.origin !== origin) {
      const text = `the store holds files of the origin ${show(identity.origin)}, not ${show(origin)}.`;
      throw new CoveyError('INVALID_ARGUMENT', `${text} Give each its own store.`);
    }
    const files = await this.#readAll(KEYS.file, fileRecordField, damage);
    const spares = await this.#readAll(KEYS.spare, fileRecordField, damage);
    const listings = await this.#readAll(KEYS.listing, listingField, damage);
    const [hoards = []] = await this.#readAll(KEYS.hoards, hoardsField, damage);
    const [tree] = await this.#readAll(KEYS.tree, treeField, damage);
    const blobs = (await this.#survey(KEYS.blob)).keys.map((key) => key.slice(KEYS.blob.length));

    // A store from before there were spares is marked once a start finds that each of its changes has been given one.
    const spared = new Set(spares.map(({ path }) => path));
    const areSpared = damage.keys.size === 0 && files.every(({ path, change }) => !change || spared.has(path));
    const hasSpares = identity?.hasSpares === true || areSpared;
    if (hasSpares !== (identity?.hasSpares === true) || !identity) {
      const saving = this.save(KEYS.identity, encode(identityField, { format: STORE_FORMAT, origin, hasSpares }));
      // A store that is in use must open even if it is full. The next start tries again.
      await (identity || damage.keys.size > 0 ? saving.catch(() => undefined) : saving);
    }
    return { files, spares, hasSpares, listings, hoards, treeId: tree?.id, blobs, damaged: [...damage.keys] };
  }

  save(key: string, bytes: Uint8Array): Promise<void> {
    return this.#run(() => this.#store.write(key, bytes));
  }

  erase(key: string): Promise<void> {
    return this.#run(() => this.#store.delete(key));
  }

  readBlob(content: OfflineBlob, verify = false): Promise<Uint8Array | undefined> {
    return this.#run(async () => {
      try {
        const data = await collectExactly(content.size, this.stream(content));
        return verify && hashOf(data) !== content.sha256 ? undefined : data;
      } catch (error) {
        if (hasCode(error, 'CORRUPT')) return undefined;
        throw error;
      }
    });
  }

  async *stream({ blob, size }: Pick<OfflineBlob, 'blob' | 'size'>): AsyncGenerator<Uint8Array> {
    if (this.#closed) throw closedError();
    const found = await this.#store.read(KEYS.blob + blob);
    let left = size;
    for await (const chunk of found?.body ?? []) {
      if (this.#closed) throw closedError();
      left -= chunk.length;
      if (left < 0) break;
      yield chunk;
    }
    if (!found || left !== 0) throw new CoveyError('CORRUPT', `the stored blob ${show(blob)} is missing or damaged.`);
  }

  /** Makes all work that has not begun reject with CLOSED. */
  close(): void {
    this.#closed = true;
    this.#store.close();
  }

  #run<T>(work: () => Promise<T>): Promise<T> {
    const silences = this.#store.silences;
    return this.#queue.add(() => {
      // If each queued call had to time out too, a few at a time, the last would fail only after many timeouts.
      if (this.#store.silences !== silences) throw new CoveyError('UNAVAILABLE', 'the store has stopped answering.');
      return this.#unlessClosed(work);
    });
  }

  #unlessClosed<T>(work: () => Promise<T>): Promise<T> {
    return this.#closed ? Promise.reject(closedError()) : work();
  }

  #survey(prefix: string): Promise<StoreSurvey> {
    return this.#run(() => surveyOf(this.#store, prefix));
  }

  async #readAll<T>(prefix: string, field: Field<T>, damage: Damage): Promise<T[]> {
    const { keys, damaged } = await this.#survey(prefix);
    for (const key of damaged) damage.keys.add(key ?? '');
    const read = (key: string): Promise<T | undefined> =>
      this.#unlessClosed(() => readRecord(this.#store, key, field)).catch((error) => {
        const isFailing = !hasCode(error, 'CORRUPT') && ++damage.unreadable > MAX_UNREADABLE;
        if (isFailing || this.#closed) throw error;
        damage.keys.add(key);
        return undefined;
      });
    // Not through the queue, which would hold a promise for each of up to a million keys at once.
    return (await inBatches(keys, FILES_AT_ONCE, read)).filter((record) => record !== undefined);
  }
}

async function readRecord<T>(store: Store, key: string, field: Field<T>): Promise<T | undefined> {
  const bytes = await readBytes(store, key);
  return bytes && decode(field, bytes);
}
