import PQueue from 'p-queue';
import { collectBytes } from '../../core/bytes.js';
import { decode, encode, type Field } from '../../core/encoding/fields.js';
import { CoveyError, show } from '../../core/errors.js';
import type { Store } from '../../core/storage.js';
import { closedError } from '../../runtime/driver.js';
import { hasCode } from '../errors.js';
import { FILES_AT_ONCE } from '../limits.js';
import {
  type Content,
  fileRecordField,
  hoardsField,
  identityField,
  KEYS,
  listingField,
  type Saved,
  STORE_FORMAT,
} from '../records.js';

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
  readonly #queue = new PQueue({ concurrency: FILES_AT_ONCE });
  #closed = false;

  constructor(store: Store) {
    this.#store = store;
  }

  async load(origin: string): Promise<Saved> {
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

  readBlob(content: Content): Promise<Uint8Array | undefined> {
    return this.#run(async () => {
      const data = new Uint8Array(content.size);
      let offset = 0;
      try {
        for await (const chunk of this.stream(content)) {
          data.set(chunk, offset);
          offset += chunk.length;
        }
      } catch (error) {
        if (hasCode(error, 'CORRUPT')) return undefined;
        throw error;
      }
      return data;
    });
  }

  async *stream({ blob, size }: Pick<Content, 'blob' | 'size'>): AsyncGenerator<Uint8Array> {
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

  /** Refuses what has not begun. */
  close(): void {
    this.#closed = true;
  }

  #run<T>(work: () => Promise<T>): Promise<T> {
    return this.#queue.add(() => (this.#closed ? Promise.reject(closedError()) : work()));
  }

  #keys(prefix: string): Promise<string[]> {
    return this.#run(async () => {
      const keys: string[] = [];
      for await (const { key } of this.#store.list(prefix)) keys.push(key);
      return keys.sort();
    });
  }

  async #readAll<T>(prefix: string, field: Field<T>, damaged: string[]): Promise<T[]> {
    const keys = await this.#keys(prefix);
    const records: T[] = [];
    const read = (key: string): Promise<T | undefined> =>
      this.#run(() => readRecord(this.#store, key, field)).catch((error) => {
        if (!hasCode(error, 'CORRUPT')) throw error;
        damaged.push(key);
        return undefined;
      });
    for (let first = 0; first < keys.length; first += FILES_AT_ONCE) {
      const batch = await Promise.all(keys.slice(first, first + FILES_AT_ONCE).map(read));
      for (const record of batch) if (record) records.push(record);
    }
    return records;
  }
}

async function readRecord<T>(store: Store, key: string, field: Field<T>): Promise<T | undefined> {
  const found = await store.read(key);
  return found && decode(field, await collectBytes(found.body));
}
