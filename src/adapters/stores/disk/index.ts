import { randomUUID } from 'node:crypto';
import { type FileHandle, open, opendir, rename, unlink } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import PQueue from 'p-queue';
import type { Abortable } from '../../../core/adapters.js';
import { checkCallOptions, checkText } from '../../../core/arguments.js';
import {
  checkListOptions,
  checkPrefix,
  checkRange,
  checkStoreKey,
  chunksOf,
  clampRange,
  READ_OPTIONS,
} from '../../../core/blobs.js';
import { CoveyError, reasonOf, show } from '../../../core/errors.js';
import { MAX_PATH_LENGTH } from '../../../core/paths.js';
import { PendingWork } from '../../../core/pending-work.js';
import type { ByteRange, Store, StoreListOptions } from '../../../core/storage.js';
import { bindContext } from '../../../runtime/call-context.js';
import { errnoOf, isDiskFull, tolerate } from '../../shared/file-system/errno.js';
import { syncDirectory } from '../../shared/file-system/file-io.js';
import { heldBody } from '../../shared/file-system/held-body.js';
import { KeyedQueue } from '../../shared/file-system/keyed-queue.js';
import { BlobReader, corrupt, readHeader, readHeaderBytes } from './blob-reader.js';
import { BlobWriter } from './blob-writer.js';
import { decodeHeader, fileNameOf, isBlobName, nameHint, salvageKey } from './format.js';
import { openStoreFolder, type StoreFolder } from './store-folder.js';

/** How many short operations have a file open at once. A burst of calls then cannot use up the descriptors. */
const MAX_BUSY_FILES = 32;

/** A store in a folder, which it keeps other processes out of until it is closed. */
export interface DiskStore extends Store, AsyncDisposable {
  /**
   * Waits for writes that already have all their content, fails other writes and unfinished bodies, and frees the
   * folder.
   */
  close(): Promise<void>;
}

/**
 * Opens the store in `folder`, creating both if need be. A write that has resolved survives a crash or a power cut.
 * Rejects with CONFLICT while another process has the folder open.
 */
export async function diskStore(folder: string): Promise<DiskStore> {
  const path = resolve(checkText('folder', folder, MAX_PATH_LENGTH));
  try {
    return new FolderOfBlobs(await openStoreFolder(path));
  } catch (error) {
    throw explain(`open a store in ${path}`, error);
  }
}

type Opened = Awaited<ReturnType<Store['read']>>;
/** What a listing finds in one file. */
type Entry = { sound: true; key: string; size: number } | { sound: false; key: string | undefined; path: string };

class FolderOfBlobs implements DiskStore {
  readonly #folder: StoreFolder;
  readonly #slots = new PQueue({ concurrency: MAX_BUSY_FILES });
  /** Orders the operations on each key, so that a read is not overtaken by a later write or delete. */
  readonly #keys = new KeyedQueue();
  /** What `close` waits for. It never waits for a caller's stream. */
  readonly #busy = new PendingWork();
  readonly #writers = new Set<BlobWriter>();
  readonly #bodies = new Set<FileHandle>();
  #runningSync: Promise<unknown> = Promise.resolve();
  #nextSync: Promise<void> | undefined;
  #closing: Promise<void> | undefined;

  constructor(folder: StoreFolder) {
    this.#folder = folder;
  }

  async write(key: string, content: Parameters<Store['write']>[1], options?: Abortable): Promise<void> {
    const action = `write ${show(checkStoreKey(key))}`;
    checkCallOptions('write', options);
    this.#checkOpen(action);
    const staged = join(this.#folder.incoming, randomUUID());
    const writer = new BlobWriter(staged, key);
    const fill = async (append: (chunk: Uint8Array) => Promise<void>): Promise<void> => {
      for await (const chunk of chunksOf(content, options?.signal)) await append(chunk);
    };
    const commit = async (): Promise<void> => {
      await this.#slots.add(() => writer.finish());
      options?.signal?.throwIfAborted();
      await this.#keys.run(key, () => rename(staged, this.#pathOf(key)));
      await this.#syncNames();
    };
    this.#writers.add(writer);
    try {
      if (content instanceof Uint8Array) {
        await this.#run(action, () => this.#slots.add(() => fill((chunk) => writer.append(chunk))).then(commit));
      } else {
        // A streamed write holds no slot while it waits for content. The content may come from a read of this store,
        // and if such writes held every slot, that read could never start.
        await fill((chunk) => this.#run(action, () => writer.append(chunk)));
        await this.#run(action, commit);
      }
    } catch (error) {
      await writer.discard();
      throw options?.signal?.aborted ? options.signal.reason : error;
    } finally {
      this.#writers.delete(writer);
    }
  }

  async read(key: string, options?: Abortable & ByteRange): Promise<Opened> {
    const action = `read ${show(checkStoreKey(key))}`;
    checkCallOptions('read', options, READ_OPTIONS);
    const range = checkRange(options);
    const openBlob = (): Promise<Opened> => this.#openBlob(key, range, action, options?.signal);
    return this.#run(action, () => this.#keys.run(key, () => this.#slots.add(openBlob)));
  }

  async delete(key: string): Promise<void> {
    await this.#run(`delete ${show(checkStoreKey(key))}`, async () => {
      await this.#keys.run(key, () => unlink(this.#pathOf(key)).catch(tolerate('ENOENT')));
      await this.#syncNames();
    });
  }

  async *list(prefix: string, options?: StoreListOptions): AsyncGenerator<{ key: string; size: number }> {
    const action = `list ${show(checkPrefix(prefix))}`;
    checkListOptions(options);
    const names = await this.#run(action, () => this.#namesWith(nameHint(prefix)));
    for (let first = 0; first < names.length; first += MAX_BUSY_FILES) {
      const batch = names.slice(first, first + MAX_BUSY_FILES);
      const entries = await this.#run(action, () =>
        this.#slots.addAll(batch.map((name) => bindContext(() => this.#entryOf(name)))),
      );
      for (const entry of entries) {
        options?.signal?.throwIfAborted();
        if (!entry || entry.key?.startsWith(prefix) === false) continue;
        if (entry.sound) yield { key: entry.key, size: entry.size };
        else if (options?.onDamaged) options.onDamaged({ key: entry.key });
        else
          process.emitWarning(`${entry.path} is damaged and is left out of listings.`, { code: 'COVEY_DAMAGED_BLOB' });
      }
    }
  }

  close(): Promise<void> {
    this.#closing ??= (async () => {
      await this.#busy.settled();
      await Promise.allSettled([...this.#writers].map((writer) => writer.discard()));
      await Promise.allSettled([...this.#bodies].map((file) => file.close()));
      await this.#folder.release();
    })();
    return this.#closing;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #openBlob(key: string, range: Required<ByteRange>, action: string, signal?: AbortSignal): Promise<Opened> {
    const file = await open(this.#pathOf(key), 'r').catch(tolerate('ENOENT'));
    if (!file) return undefined;
    const release = (): Promise<void> => {
      this.#bodies.delete(file);
      return file.close();
    };
    try {
      const header = await readHeader(file);
      if (header?.key !== key) throw corrupt(key, 'the header');
      const reader = new BlobReader(file, header, clampRange(range, header.size));
      const preloaded = await reader.preload();
      if (preloaded) await release();
      else this.#bodies.add(file);
      const chunks = reader.chunks((error) => (this.#closing ? closed(action) : explain(action, error)));
      return { size: header.size, body: heldBody(chunks, preloaded ? undefined : release, signal) };
    } catch (error) {
      await release();
      throw error;
    }
  }

  /** Streams the directory, so that the names of other blobs are never in memory all at once. */
  async #namesWith(hint: string): Promise<string[]> {
    const names = new Set<string>();
    for await (const { name } of await opendir(this.#folder.blobs, { bufferSize: 1024 })) {
      if (name.startsWith(hint) && isBlobName(name)) names.add(name);
    }
    return [...names];
  }

  async #entryOf(name: string): Promise<Entry | undefined> {
    const path = join(this.#folder.blobs, name);
    await using file = await open(path, 'r').catch(tolerate('ENOENT'));
    if (!file) return undefined;
    const start = await readHeaderBytes(file).catch(tolerate('EIO', 'EISDIR'));
    const header = start && decodeHeader(start);
    if (header && fileNameOf(header.key) === name) return { sound: true, key: header.key, size: header.size };
    return { sound: false, key: start && salvageKey(start, name), path };
  }

  /** Syncs the directory, as a group commit: all changes made while one sync runs share the next. */
  #syncNames(): Promise<void> {
    if (!this.#nextSync) {
      this.#nextSync = this.#runningSync.then(() => {
        this.#nextSync = undefined;
        return syncDirectory(this.#folder.blobs);
      });
      this.#runningSync = this.#nextSync.catch(() => {});
    }
    return this.#nextSync;
  }

  async #run<T>(action: string, task: () => Promise<T>): Promise<T> {
    this.#checkOpen(action);
    const work = this.#busy.add(task());
    try {
      return await work;
    } catch (error) {
      throw explain(action, error);
    }
  }

  #checkOpen(action: string): void {
    if (this.#closing) throw closed(action);
  }

  #pathOf(key: string): string {
    return join(this.#folder.blobs, fileNameOf(key));
  }
}

function closed(action: string): CoveyError {
  return new CoveyError('CLOSED', `could not ${action}: the store is closed.`);
}

function explain(action: string, cause: unknown): CoveyError {
  if (cause instanceof CoveyError) return cause;
  if (isDiskFull(cause)) {
    const reason = `the disk is full (${errnoOf(cause)}). Free some space, or lower maxBytes.`;
    return new CoveyError('UNAVAILABLE', `could not ${action}: ${reason}`, { cause });
  }
  return new CoveyError('UNAVAILABLE', `could not ${action}: ${reasonOf(cause)}`, { cause });
}
