import { checkCallOptions, checkText } from '../../core/arguments.js';
import {
  checkListOptions,
  checkPrefix,
  checkRange,
  checkStoreKey,
  chunksOf,
  clampRange,
  READ_OPTIONS,
} from '../../core/blobs.js';
import { CoveyError, closedError, reasonOf, show } from '../../core/errors.js';
import { PendingWork } from '../../core/pending-work.js';
import type { ByteRange, Store } from '../../core/storage.js';
import { onAbort } from '../../runtime/timeout.js';

/** The database's version. Change it only together with an upgrade from the old one. */
const FORMAT = 1;
/** Two tables with the same keys, so that a listing reads no content. */
const CONTENTS = 'contents';
const SIZES = 'sizes';
const MAX_NAME_LENGTH = 256;
const KEYS_AT_ONCE = 1000;
/** Content is kept in pieces of at most this size, since a browser may copy or refuse a huge buffer. */
const PIECE_BYTES = 1024 * 1024;
/** How long an opening waits for another page to let go. A page that is being reloaded does so a moment late. */
const LOCK_WAIT_MS = 2000;

/** A store in a browser's IndexedDB. */
export interface IndexedDbStore extends Store, AsyncDisposable {
  /** Waits for the writes that have all their content, and lets another page open the store. */
  close(): Promise<void>;
}

/**
 * Opens the store `name` of this web origin, in a page or a worker. It outlasts reloads and restarts. While another tab
 * has it open, this rejects with CONFLICT.
 */
export async function indexedDbStore(name: string): Promise<IndexedDbStore> {
  checkText('name', name, MAX_NAME_LENGTH);
  if (typeof indexedDB === 'undefined' || !globalThis.navigator?.locks) {
    const text = 'indexedDbStore needs IndexedDB and Web Locks, which browsers offer over HTTPS and on localhost.';
    throw new CoveyError('UNAVAILABLE', `${text} In Node, use diskStore from "covey-cache/node".`);
  }
  const unlock = await lock(name);
  try {
    return storeOver(await openDatabase(name), unlock);
  } catch (error) {
    await unlock();
    throw error;
  }
}

/** Two caches on one store would each sweep away what the other has just written. The browser unlocks a dead page. */
function lock(name: string): Promise<() => Promise<void>> {
  return new Promise((resolve, reject) => {
    const signal = AbortSignal.timeout(LOCK_WAIT_MS);
    const held: Promise<unknown> = navigator.locks.request(
      `covey-store/${name}`,
      { signal },
      () =>
        new Promise<void>((release) =>
          resolve(async () => {
            release();
            await held;
          }),
        ),
    );
    held.catch((cause: unknown) => {
      const text = `the store ${show(name)} is open already, in this page or another. Close it there first.`;
      reject(signal.aborted ? new CoveyError('CONFLICT', text) : explain(`open the store ${show(name)}`, cause));
    });
  });
}

function openDatabase(name: string): Promise<IDBDatabase> {
  return new Promise((resolve, reject) => {
    const request = indexedDB.open(`covey-store/${name}`, FORMAT);
    request.onupgradeneeded = () => {
      for (const table of [CONTENTS, SIZES]) request.result.createObjectStore(table);
    };
    request.onsuccess = () => resolve(request.result);
    request.onerror = () => {
      const text = `the store ${show(name)} has a later format than ${FORMAT}. Upgrade Covey, or use another name.`;
      if (request.error?.name === 'VersionError') reject(new CoveyError('INVALID_ARGUMENT', text));
      else reject(explain(`open the store ${show(name)}`, request.error));
    };
  });
}

function storeOver(database: IDBDatabase, unlock: () => Promise<void>): IndexedDbStore {
  const running = new PendingWork();
  let closing: Promise<void> | undefined;

  /** Runs one transaction. `ask` makes its requests, and returns what reads their results once it has committed. */
  function transact<T>(
    what: string,
    mode: IDBTransactionMode,
    signal: AbortSignal | undefined,
    ask: (contents: IDBObjectStore, sizes: IDBObjectStore) => () => T,
  ): Promise<T> {
    if (closing) return Promise.reject(closedError());
    const done = new Promise<T>((resolve, reject) => {
      // By default a browser reports a commit before it is on disk.
      const transaction = database.transaction([CONTENTS, SIZES], mode, { durability: 'strict' });
      const unfollow = onAbort(signal, () => abort(transaction));
      transaction.onabort = () => {
        unfollow();
        reject(transaction.error);
      };
      try {
        const result = ask(transaction.objectStore(CONTENTS), transaction.objectStore(SIZES));
        transaction.oncomplete = () => {
          unfollow();
          resolve(result());
        };
      } catch (error) {
        abort(transaction);
        throw error;
      }
    });
    return running.add(done).catch((cause: unknown) => {
      signal?.throwIfAborted();
      throw explain(what, cause);
    });
  }

  function close(): Promise<void> {
    closing ??= running.settled().then(() => {
      database.close();
      return unlock();
    });
    return closing;
  }

  // Someone wants to delete or upgrade the database, and would wait for this page without end.
  database.onversionchange = () => void close();

  return {
    async write(key, content, options) {
      checkStoreKey(key);
      checkCallOptions('write', options);
      // A transaction commits as soon as it has nothing to do, so it cannot wait for a stream.
      const pieces: Uint8Array[] = [];
      for await (const chunk of chunksOf(content, options?.signal)) {
        for (let start = 0; start < chunk.length; start += PIECE_BYTES) {
          pieces.push(new Uint8Array(chunk.subarray(start, start + PIECE_BYTES)));
        }
      }
      await transact(`write ${show(key)}`, 'readwrite', options?.signal, (contents, sizes) => {
        contents.put(pieces, key);
        sizes.put(sizeOf(pieces), key);
        return () => undefined;
      });
    },

    async read(key, options) {
      checkStoreKey(key);
      checkCallOptions('read', options, READ_OPTIONS);
      const range = checkRange(options);
      const [pieces, size] = await transact(`read ${show(key)}`, 'readonly', options?.signal, (contents, sizes) => {
        const requests = [contents.get(key), sizes.get(key)];
        return (): unknown[] => requests.map(({ result }) => result);
      });
      if (pieces === undefined && size === undefined) return undefined;
      if (!isPieces(pieces) || sizeOf(pieces) !== size) {
        throw new CoveyError('CORRUPT', `the stored blob ${show(key)} is damaged.`);
      }
      return { size, body: bodyOf(pieces, clampRange(range, size), options?.signal) };
    },

    async delete(key) {
      checkStoreKey(key);
      await transact(`delete ${show(key)}`, 'readwrite', undefined, (contents, sizes) => {
        contents.delete(key);
        sizes.delete(key);
        return () => undefined;
      });
    },

    async *list(prefix, options) {
      checkPrefix(prefix);
      checkListOptions(options);
      // Keys sort by their code units, so those with a prefix follow one another.
      for (let from = IDBKeyRange.lowerBound(prefix); ; ) {
        const page = await transact(`list ${show(prefix)}`, 'readonly', options?.signal, (_, sizes) => {
          const [keys, values] = [sizes.getAllKeys(from, KEYS_AT_ONCE), sizes.getAll(from, KEYS_AT_ONCE)];
          return () => keys.result.map((key, index): [IDBValidKey, unknown] => [key, values.result[index]]);
        });
        for (const [key, size] of page) {
          if (typeof key !== 'string' || !key.startsWith(prefix)) return;
          if (typeof size === 'number') yield { key, size };
          else options?.onDamaged?.({ key });
          from = IDBKeyRange.lowerBound(key, true);
        }
        if (page.length < KEYS_AT_ONCE) return;
      }
    },

    close,
    [Symbol.asyncDispose]: close,
  };
}

async function* bodyOf(
  pieces: readonly Uint8Array[],
  { start, end }: Required<ByteRange>,
  signal: AbortSignal | undefined,
): AsyncGenerator<Uint8Array> {
  let offset = 0;
  for (const piece of pieces) {
    signal?.throwIfAborted();
    const part = piece.subarray(Math.max(0, start - offset), Math.max(0, end - offset));
    if (part.length > 0) yield part;
    offset += piece.length;
  }
}

function abort(transaction: IDBTransaction): void {
  try {
    transaction.abort();
  } catch {
    // It is committing already, and its caller hears how that ends.
  }
}

function isPieces(value: unknown): value is Uint8Array[] {
  return Array.isArray(value) && value.every((piece) => piece instanceof Uint8Array);
}

function sizeOf(pieces: readonly Uint8Array[]): number {
  return pieces.reduce((size, piece) => size + piece.length, 0);
}

function explain(what: string, cause: unknown): CoveyError {
  const name = cause instanceof DOMException ? cause.name : undefined;
  const reason = name === 'QuotaExceededError' ? "the site's storage quota is used up" : reasonOf(cause);
  // Browsers keep large values in files beside the database. This is how they say that such a file is lost.
  return new CoveyError(name === 'NotReadableError' ? 'CORRUPT' : 'UNAVAILABLE', `could not ${what}: ${reason}.`, {
    cause,
  });
}
