import { CoveyError, reasonOf, show } from '../../../core/errors.js';
import type { FileInfo } from '../../../core/storage.js';
import type { EdgeCopy } from '../../machine/edge/inputs.js';
import type { Attempt } from '../attempt.js';
import type { ContentContext } from './content-context.js';
import { changed } from './download.js';
import { type Cursor, Fill } from './fill.js';
import type { Fills } from './fills.js';

/** After this many places in a row that gave nothing, a read stops sharing fetches; after twice as many it fails. */
const FRUITLESS_MOVES = 2;

const DONE = { done: true, value: undefined } as const;

export interface ReadHost {
  readonly context: ContentContext;
  readonly fills: Fills;
  /** The reads in progress. */
  readonly reads: Set<ClientRead>;
}

/**
 * One client's read of one version of a file. It pins nothing: if its copy is evicted or its fetch leaves it behind, it
 * moves to wherever the rest of that version can be had. So a client that stalls costs the others no room and no time.
 */
export class ClientRead {
  readonly #host: ReadHost;
  readonly #cursor: Cursor;
  readonly #signal: AbortSignal | undefined;
  readonly #attempts = new Set<Attempt>();
  #file: FileInfo;
  #place: EdgeCopy | Fill | undefined;
  #chunks: AsyncGenerator<Uint8Array> | undefined;
  #outcome: { error: unknown } | 'done' | undefined;
  readonly #interrupts = new Set<(error: unknown) => void>();

  constructor(
    host: ReadHost,
    listed: FileInfo,
    range: { start: number; end: number },
    signal: AbortSignal | undefined,
  ) {
    this.#host = host;
    this.#file = listed;
    this.#cursor = { offset: range.start, end: range.end };
    this.#signal = signal;
    host.reads.add(this);
    signal?.addEventListener('abort', this.#onAbort);
  }

  /** Undefined if the origin no longer has the file. It may have a newer version than the one listed. */
  async open(): Promise<{ info: FileInfo; body: AsyncIterableIterator<Uint8Array> } | undefined> {
    const describing = this.#moveTo('shared');
    this.#host.context.counters[this.#place && !(this.#place instanceof Fill) ? 'hits' : 'misses']++;
    const info = await this.#guard(describing);
    if (!info) return void this.#end('done');
    this.#file = info;
    const chunks = this.#run();
    this.#chunks = chunks;
    // Not the generator itself: one that was never started would ignore `return`.
    const body: AsyncIterableIterator<Uint8Array> = {
      [Symbol.asyncIterator]: () => body,
      next: async () => {
        if (this.#outcome === 'done') return DONE;
        if (this.#outcome) throw this.#outcome.error;
        const result = await this.#guard(chunks.next());
        if (result.done) this.#end('done');
        return result;
      },
      return: async () => {
        this.#end('done');
        return DONE;
      },
    };
    return { info: { ...info }, body };
  }

  fail(error: unknown): void {
    this.#end({ error });
  }

  readonly #onAbort = (): void => this.fail(this.#signal?.reason);

  async *#run(): AsyncGenerator<Uint8Array> {
    const cursor = this.#cursor;
    const { path, size, version } = this.#file;
    const end = Math.min(cursor.end, size);
    for (let fruitless = 0; this.#place; ) {
      const place = this.#place;
      const before = cursor.offset;
      for await (const chunk of place instanceof Fill ? place.read(cursor) : this.#readCopy(place, end)) {
        cursor.offset += chunk.length;
        if (cursor.offset === end && place instanceof Fill) await place.confirm(this.#attempts);
        yield chunk;
      }
      if (cursor.offset >= end) return place instanceof Fill ? await place.settled() : undefined;
      fruitless = cursor.offset > before ? 0 : fruitless + 1;
      if (fruitless > 2 * FRUITLESS_MOVES) {
        throw new CoveyError('OVERLOADED', `this edge is too busy to finish ${show(path)}. Try again later.`);
      }
      if (!this.#outcome && fruitless === 0 && place instanceof Fill) await place.confirm(this.#attempts);
      if (this.#outcome) return;
      const info = await this.#moveTo(fruitless < FRUITLESS_MOVES ? 'shared' : 'own');
      if (info?.version !== version || info.size !== size) throw changed(path);
    }
  }

  async *#readCopy(copy: EdgeCopy, end: number): AsyncGenerator<Uint8Array> {
    const { pieceStore, driver, copyOf, warn } = this.#host.context;
    const { path, version } = copy.info;
    try {
      if (this.#cursor.offset < end) yield* pieceStore.read(copy, this.#cursor.offset, end);
    } catch (error) {
      if (this.#outcome || copyOf(path, version) !== copy) return;
      warn(`The stored copy of ${show(path)} cannot be read, and is fetched again: ${reasonOf(error)}`);
      driver.input({ type: 'spoiled', fetch: copy.id, path });
    }
  }

  async #moveTo(fetch: 'shared' | 'own'): Promise<FileInfo | undefined> {
    const { fills, context } = this.#host;
    const { path, version } = this.#file;
    this.#leave();
    const place = context.copyOf(path, version) ?? fills[fetch](this.#file, this.#cursor);
    this.#place = place;
    if (place instanceof Fill) place.attach(this.#cursor);
    context.driver.input({ type: 'read-began', fetch: place.id, path });
    return place instanceof Fill ? place.described() : place.info;
  }

  #leave(): void {
    const place = this.#place;
    this.#place = undefined;
    if (place instanceof Fill) place.detach(this.#cursor);
    if (place) this.#host.context.driver.input({ type: 'read-ended', fetch: place.id, path: this.#file.path });
  }

  /** Ends the read if `work` fails, and stops waiting for it if the read fails. */
  #guard<T>(work: Promise<T>): Promise<T> {
    return new Promise<T>((resolve, reject) => {
      this.#interrupts.add(reject);
      work.then(
        (value) => {
          this.#interrupts.delete(reject);
          resolve(value);
        },
        (error) => {
          this.fail(error);
          reject(error);
        },
      );
    });
  }

  #end(outcome: { error: unknown } | 'done'): void {
    if (this.#outcome) return;
    this.#outcome = outcome;
    this.#host.reads.delete(this);
    this.#signal?.removeEventListener('abort', this.#onAbort);
    this.#leave();
    for (const attempt of this.#attempts) attempt.end();
    this.#chunks?.return(undefined).catch(() => {});
    if (outcome !== 'done') for (const interrupt of this.#interrupts) interrupt(outcome.error);
  }
}
