import { collectExactly } from '../../../core/bytes.js';
import { bool, record, text } from '../../../core/encoding/fields.js';
import { PendingWork } from '../../../core/pending-work.js';
import type { Store } from '../../../core/storage.js';
import { keyPrefix, keysOf } from '../../../core/stores.js';
import { ContextQueue } from '../../../runtime/context-queue.js';
import { STORE_CONCURRENCY } from '../../limits.js';
import type { FileCopy } from '../../machine/client/inputs.js';
import { role, version } from '../../messages.js';
import { damaged, encodeRecord, PREFIX_BYTES, readSoundRecord, recordEnd } from '../records.js';

/** Content is handed to a store in pieces, so that no one checksum holds up the event loop. */
const CHUNK_BYTES = 1024 * 1024;

const header = record({ path: text, version, role, provisional: bool });
/** A mark holds what can change about a copy. It is a blob of its own, so a change does not write the content again. */
const mark = record({ role, provisional: bool });

/** A client's copies in a store: a blob for each, with its path and version in front of its content. */
export class CopyStore {
  readonly #store: Store;
  readonly #copies: string;
  readonly #marks: string;
  readonly #queue = new ContextQueue(STORE_CONCURRENCY);
  readonly #work = new PendingWork();
  /** By key, when the operations that have begun on a copy will all be over. Its deletion waits for that. */
  readonly #inUseUntil = new Map<string, Promise<void>>();
  readonly #marked = new Set<string>();

  constructor(store: Store, name: string) {
    this.#store = store;
    this.#copies = `${keyPrefix('file-client', name)}copies/`;
    this.#marks = `${keyPrefix('file-client', name)}marks/`;
  }

  /** Reads the header of each copy, but no content. A copy whose header is damaged is deleted, and only counted. */
  async scan(): Promise<{ copies: FileCopy[]; damaged: number }> {
    const keys = (await keysOf(this.#store, this.#copies)).map((key) => key.slice(this.#copies.length));
    for (const key of await keysOf(this.#store, this.#marks)) this.#marked.add(key.slice(this.#marks.length));
    const found = await Promise.all(keys.map((key) => this.#queue.add(() => this.#scanOne(key))));
    const copies = found.filter((copy) => copy !== undefined);
    const sound = new Set(copies.map(({ key }) => key));
    for (const key of new Set([...keys, ...this.#marked])) if (!sound.has(key)) await this.#delete(key);
    return { copies, damaged: keys.length - copies.length };
  }

  save(copy: FileCopy, data: Uint8Array | undefined): Promise<void> {
    const chunks = [encodeRecord(header, copy)];
    for (let at = 0; data && at < data.length; at += CHUNK_BYTES) chunks.push(data.subarray(at, at + CHUNK_BYTES));
    return this.#run(copy, () => this.#store.write(this.#copies + copy.key, chunks));
  }

  mark(copy: FileCopy): Promise<void> {
    this.#marked.add(copy.key);
    return this.#run(copy, () => this.#store.write(this.#marks + copy.key, encodeRecord(mark, copy)));
  }

  load(copy: FileCopy): Promise<Uint8Array | undefined> {
    return this.#run(copy, () => this.#load(copy));
  }

  /** Keeps the copy from being deleted until `use` is over. */
  stream(copy: FileCopy, use: (content: AsyncIterable<Uint8Array>) => Promise<void>): Promise<void> {
    return this.#pin(copy.key, use(this.#content(copy)));
  }

  /** Deletes a copy, after `before` and the operations on it that have begun. */
  discard({ key }: FileCopy, before?: Promise<unknown>): Promise<void> {
    const unused = Promise.allSettled([before, this.#inUseUntil.get(key)]);
    return this.#work.add(unused.then(() => this.#queue.add(() => this.#delete(key))));
  }

  /** Resolves when no operation is under way. */
  idle(): Promise<void> {
    return this.#work.settled();
  }

  async #scanOne(key: string): Promise<FileCopy | undefined> {
    const copy = await readSoundRecord(this.#store, this.#copies + key, header);
    if (!copy || !this.#marked.has(key)) return copy && { key, ...copy };
    // A copy is marked only when it becomes a backup or an author's, or is accepted. So if its mark is damaged, it is
    // taken to be at least a backup, which is never evicted.
    const guess = { role: copy.role === 'author' ? 'author' : 'backup' } as const;
    return { key, ...copy, ...((await readSoundRecord(this.#store, this.#marks + key, mark)) ?? guess) };
  }

  async #load(copy: FileCopy): Promise<Uint8Array | undefined> {
    const { size } = copy.version;
    return size === undefined ? undefined : collectExactly(size, this.#content(copy));
  }

  async *#content({ key, version }: FileCopy): AsyncGenerator<Uint8Array> {
    const blob = await this.#store.read(this.#copies + key);
    if (!blob) throw damaged(this.#copies + key);
    let skip = blob.size - (version.size ?? 0);
    let headerBytes: number | undefined;
    for await (const chunk of blob.body) {
      headerBytes ??= chunk.length < PREFIX_BYTES ? skip : recordEnd(chunk);
      if (headerBytes !== blob.size - (version.size ?? 0)) throw damaged(this.#copies + key);
      if (skip < chunk.length) yield chunk.subarray(skip);
      skip = Math.max(0, skip - chunk.length);
    }
  }

  async #delete(key: string): Promise<void> {
    await this.#store.delete(this.#copies + key);
    if (this.#marked.delete(key)) await this.#store.delete(this.#marks + key);
  }

  #run<T>({ key }: FileCopy, operation: () => Promise<T>): Promise<T> {
    return this.#pin(key, this.#queue.add(operation));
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
