import { cancelStream, collectExactly } from '../../../core/bytes.js';
import { bool, optional, record, text } from '../../../core/encoding/fields.js';
import { PendingWork } from '../../../core/pending-work.js';
import type { Store } from '../../../core/storage.js';
import { isStoreFull, keyPrefix, surveyOf } from '../../../core/stores.js';
import { ContextQueue } from '../../../runtime/context-queue.js';
import { STORE_CONCURRENCY } from '../../limits.js';
import type { FileCopy } from '../../machine/client/inputs.js';
import { exists } from '../../version.js';
import { role, version } from '../../wire.js';
import { damaged, encodeRecord, PREFIX_BYTES, readRecords, recordEnd } from '../records.js';

/** Content is handed to a store in pieces, so that no one checksum holds up the event loop. */
const CHUNK_BYTES = 1024 * 1024;

const changing = {
  role,
  provisional: bool,
  inherited: optional(bool),
  supersededBy: optional(version),
  collected: optional(bool),
};
const header = record({ path: text, version, ...changing });
/** A mark holds what can change about a copy. It is a blob of its own, so a change does not write the content again. */
const mark = record(changing);

/** A client's copies in a store: a blob for each, with its path and version in front of its content. */
export class CopyStore {
  readonly #store: Store;
  readonly #onFull: () => Promise<void>;
  readonly #copies: string;
  readonly #marks: string;
  readonly #loads = new ContextQueue(STORE_CONCURRENCY);
  readonly #work = new PendingWork();
  readonly #deletions = new PendingWork();
  /** By key, when the operations that have begun on a copy will all be over. Its deletion waits for that. */
  readonly #inUseUntil = new Map<string, Promise<void>>();
  /** By key, the latest write of a copy's mark. The next waits for it. */
  readonly #marked = new Map<string, Promise<unknown> | undefined>();
  /**
   * The keys of damaged copies, by path, or under '' where that is unknown. One may be all that is left of a file, so it
   * stays for salvage until this client saves the file again or needs the space.
   */
  readonly #remains = new Map<string, string[]>();
  /**
   * The keys of copies that a read did not find at all. The store may only have been unmounted, and a sound blob may
   * be back later, so these never count as remains.
   */
  readonly #vanished = new Set<string>();
  /** By key, the tombstones for which there was no space. They are saved when something has been deleted. */
  readonly #owed = new Map<string, FileCopy>();

  /** `onFull` deletes whatever else in the store can be spared. */
  constructor(store: Store, name: string, onFull: () => Promise<void>) {
    this.#onFull = onFull;
    this.#store = store;
    this.#copies = `${keyPrefix('file-client', name)}copies/`;
    this.#marks = `${keyPrefix('file-client', name)}marks/`;
  }

  /** Reads the header of each copy, but no content. `damaged` has the path, if known, of each that cannot be read. */
  async scan(): Promise<{ copies: FileCopy[]; damaged: (string | undefined)[] }> {
    const [blobs, marks] = [await surveyOf(this.#store, this.#copies), await surveyOf(this.#store, this.#marks)];
    const headers = await readRecords(this.#store, blobs.keys, header);
    const changes = await readRecords(this.#store, marks.keys, mark);
    const changeOf = new Map(marks.keys.map((key, index) => [key.slice(this.#marks.length), changes[index]]));
    for (const key of [...marks.keys, ...marks.damaged]) {
      if (key !== undefined) this.#marked.set(key.slice(this.#marks.length), undefined);
    }
    // A damaged blob whose key is lost may be the mark of any copy that seems to have none.
    const mayBeMarked = (key: string): boolean => this.#marked.has(key) || marks.damaged.includes(undefined);
    const copies: FileCopy[] = [];
    const unread = blobs.damaged.map((key) => ({ key: key?.slice(this.#copies.length), isDamaged: true }));
    for (const [index, whole] of blobs.keys.entries()) {
      const [key, found] = [whole.slice(this.#copies.length), headers[index]];
      if (typeof found !== 'object') unread.push({ key, isDamaged: found === 'damaged' });
      else copies.push({ key, ...found, ...(mayBeMarked(key) ? markOr(changeOf.get(key), found) : {}) });
    }
    for (const { key, isDamaged } of unread) if (key !== undefined && isDamaged) this.#keepRemains(key);
    // A crash between two deletions leaves a mark without a copy. But so does a copy whose key cannot be read.
    const known = new Set([...copies, ...unread].map(({ key }) => key));
    const orphans = known.has(undefined) ? [] : [...this.#marked.keys()].filter((key) => !known.has(key));
    for (const key of orphans) this.#work.add(this.#deleteMark(key)).catch(() => undefined);
    return { copies, damaged: unread.map(({ key }) => (key === undefined ? undefined : pathOf(key))) };
  }

  /** A tombstone counts as saved even if the store is full, since removing files is how a user makes room. */
  save(copy: FileCopy, data: Uint8Array | undefined): Promise<void> {
    const { key, path } = copy;
    const chunks = [encodeRecord(header, copy)];
    for (let at = 0; data && at < data.length; at += CHUNK_BYTES) chunks.push(data.subarray(at, at + CHUNK_BYTES));
    const saving = this.#write(this.#copies + key, chunks).then(
      () => this.#dropRemains(path),
      (error: unknown) => {
        if (isStoreFull(error) && !exists(copy.version)) return void this.#owed.set(key, copy);
        // The write may take effect all the same. The copy would then be published at the next start.
        if (!isStoreFull(error)) this.#work.add(this.#store.delete(this.#copies + key)).catch(() => undefined);
        throw error;
      },
    );
    return this.#pin(key, saving);
  }

  /** Stores the copy's mark, after `before` and only if that succeeds. */
  mark(copy: FileCopy, before?: Promise<unknown>): Promise<void> {
    const { key } = copy;
    const marking = Promise.allSettled([before, this.#marked.get(key)]).then(async () => {
      await before;
      if (this.#owed.has(key)) this.#owed.set(key, copy);
      else await this.#write(this.#marks + key, [encodeRecord(mark, copy)]);
    });
    this.#marked.set(key, marking);
    return this.#pin(key, marking);
  }

  load(copy: FileCopy): Promise<Uint8Array | undefined> {
    const { size } = copy.version;
    if (size === undefined) return Promise.resolve(undefined);
    return this.#pin(
      copy.key,
      this.#loads.add(() => collectExactly(size, this.#content(copy))),
    );
  }

  /** Reads a copy through, and throws if it is damaged. */
  verify(copy: FileCopy): Promise<void> {
    const readThrough = async (): Promise<void> => {
      for await (const _ of this.#content(copy));
    };
    return this.#pin(copy.key, this.#loads.add(readThrough));
  }

  /** Keeps the copy from being deleted until `use` is over. */
  stream(copy: FileCopy, use: (content: AsyncGenerator<Uint8Array>) => Promise<void>): Promise<void> {
    const content = this.#content(copy);
    return this.#pin(
      copy.key,
      use(content).finally(() => cancelStream(content)),
    );
  }

  /** Deletes a copy, after the operations on it that have begun. */
  discard({ key }: FileCopy): Promise<void> {
    const remove = (): Promise<void> => this.#deletions.add(this.#delete(key));
    const inUse = this.#inUseUntil.get(key);
    return this.#work.add((inUse ? inUse.then(remove) : remove()).then(() => this.#saveOwed()));
  }

  /** Leaves a damaged copy in the store, for salvage. */
  setAside({ key }: FileCopy): void {
    if (!this.#vanished.delete(key)) this.#keepRemains(key);
  }

  /** Resolves when no operation is under way. */
  idle(): Promise<void> {
    return this.#work.settled();
  }

  /** On a full store, tries once more after the deletions that are under way, and those of damaged copies. */
  async #write(key: string, chunks: readonly Uint8Array[]): Promise<void> {
    try {
      await this.#store.write(key, chunks);
    } catch (error) {
      if (!isStoreFull(error)) throw error;
      for (const path of [...this.#remains.keys()]) this.#dropRemains(path);
      await Promise.all([this.#deletions.settled(), this.#onFull()]);
      await this.#store.write(key, chunks);
    }
  }

  async #saveOwed(): Promise<void> {
    for (const [key, copy] of this.#owed) {
      if (this.#inUseUntil.has(key)) continue;
      try {
        await this.#pin(key, this.#store.write(this.#copies + key, [encodeRecord(header, copy)]));
        this.#owed.delete(key);
      } catch {
        // It stays owed, and the next deletion tries again.
        return;
      }
    }
  }

  #keepRemains(key: string): void {
    const path = pathOf(key) ?? '';
    this.#remains.set(path, [...(this.#remains.get(path) ?? []), key]);
  }

  #dropRemains(path: string): void {
    // What cannot be deleted now is found again at the next start.
    for (const key of this.#remains.get(path) ?? []) {
      this.#work.add(this.#deletions.add(this.#delete(key))).catch(() => undefined);
    }
    this.#remains.delete(path);
  }

  async *#content({ key, version }: FileCopy): AsyncGenerator<Uint8Array> {
    if (this.#owed.has(key)) return;
    const blob = await this.#store.read(this.#copies + key);
    if (!blob) {
      this.#vanished.add(key);
      throw damaged(this.#copies + key);
    }
    let skip = blob.size - (version.size ?? 0);
    let headerBytes: number | undefined;
    for await (const chunk of blob.body) {
      headerBytes ??= chunk.length < PREFIX_BYTES ? skip : recordEnd(chunk);
      if (headerBytes !== blob.size - (version.size ?? 0)) throw damaged(this.#copies + key);
      if (skip < chunk.length) yield chunk.subarray(skip);
      skip = Math.max(0, skip - chunk.length);
    }
    if (headerBytes === undefined) throw damaged(this.#copies + key);
  }

  async #delete(key: string): Promise<void> {
    this.#owed.delete(key);
    this.#vanished.delete(key);
    await this.#store.delete(this.#copies + key);
    await this.#deleteMark(key);
  }

  async #deleteMark(key: string): Promise<void> {
    if (this.#marked.delete(key)) await this.#store.delete(this.#marks + key);
  }

  /** Keeps the copy from being deleted until `operation` is over. */
  #pin<T>(key: string, operation: Promise<T>): Promise<T> {
    const over: Promise<void> = Promise.allSettled([this.#inUseUntil.get(key), operation]).then(() => {
      if (this.#inUseUntil.get(key) === over) this.#inUseUntil.delete(key);
    });
    this.#inUseUntil.set(key, over);
    return this.#work.add(operation);
  }
}

/** A copy whose mark cannot be read may have been given any role since it was saved, so it is at least a backup. */
function markOr(found: Partial<FileCopy> | string | undefined, saved: Pick<FileCopy, 'role'>): Partial<FileCopy> {
  return typeof found === 'object' ? found : { role: saved.role === 'author' ? 'author' : 'backup' };
}

/** The key of a copy is an id and then its path. One from an earlier release is only the id. */
function pathOf(key: string): string | undefined {
  return key.includes('/') ? key.slice(key.indexOf('/')) : undefined;
}
