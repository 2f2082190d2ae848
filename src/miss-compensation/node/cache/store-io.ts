import { collectExactly } from '../../../core/bytes.js';
import { decode, encode, type Field } from '../../../core/encoding/fields.js';
import { CoveyError, closedError, hasCode, show } from '../../../core/errors.js';
import type { Store } from '../../../core/storage.js';
import { keysOf, readBytes } from '../../../core/stores.js';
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
} from '../../records.js';

/** The id of the origin whose files are in `store`. Undefined if no offline cache has used it. */
export async function originOfStore(store: Store): Promise<string | undefined> {
  const identity = await readRecord(store, KEYS.identity, identityField);
  if (!identity || identity.format === STORE_FORMAT) return identity?.origin;
  const text = `the store holds an offline cache of format ${identity.format}, and this release reads ${STORE_FORMAT}.`;
  throw new CoveyError('INVALID_ARGUMENT', `${text} Upgrade Covey, or use another store.`);
}

/** The machine's tasks on the store. */
export class StoreIo {
  readonly #store: Store;
  readonly #queue = new ContextQueue(FILES_AT_ONCE);
  #closed = false;

  constructor(store: Store) {
    this.#store = store;
  }

  async load(origin: string): Promise<OfflineStoreContents> {
    const owner = await this.#run(() => originOfStore(this.#store));
    if (owner === undefined) await this.save(KEYS.identity, encode(identityField, { format: STORE_FORMAT, origin }));
    else if (owner !== origin) {
      const text = `the store holds files of the origin ${show(owner)}, not ${show(origin)}. Give each its own store.`;
      throw new CoveyError('INVALID_ARGUMENT', text);
    }
    const damaged: string[] = [];
    const files = await this.#readAll(KEYS.file, fileRecordField, damaged);
    const listings = await this.#readAll(KEYS.listing, listingField, damaged);
    const [hoards = []] = await this.#readAll(KEYS.hoards, hoardsField, damaged);
    const blobs = (await this.#keys(KEYS.blob)).map((key) => key.slice(KEYS.blob.length));
    return { files, listings, hoards, blobs, damaged };
  }

  save(key: string, bytes: Uint8Array): Promise<void> {
    return this.#run(() => this.#store.write(key, bytes));
  }

  erase(key: string): Promise<void> {
    return this.#run(() => this.#store.delete(key));
  }

  readBlob(content: OfflineBlob): Promise<Uint8Array | undefined> {
    return this.#run(async () => {
      try {
        return await collectExactly(content.size, this.stream(content));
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
  }

  #run<T>(work: () => Promise<T>): Promise<T> {
    return this.#queue.add(() => this.#unlessClosed(work));
  }

  #unlessClosed<T>(work: () => Promise<T>): Promise<T> {
    return this.#closed ? Promise.reject(closedError()) : work();
  }

  #keys(prefix: string): Promise<string[]> {
    return this.#run(() => keysOf(this.#store, prefix));
  }

  async #readAll<T>(prefix: string, field: Field<T>, damaged: string[]): Promise<T[]> {
    const keys = await this.#keys(prefix);
    const read = (key: string): Promise<T | undefined> =>
      this.#unlessClosed(() => readRecord(this.#store, key, field)).catch((error) => {
        if (!hasCode(error, 'CORRUPT')) throw error;
        damaged.push(key);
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
