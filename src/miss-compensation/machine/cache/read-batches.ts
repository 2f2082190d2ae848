import type { CallId } from '../../../core/inputs.js';
import type { Parts } from './parts.js';
import { readFile } from './reading.js';
import type { Procedure } from './scheduler.js';

/**
 * Single-flight for reads. The reads of one path that wait for its lock form a batch, and one look at the file serves
 * them all. A read never joins a look that has begun, since that look could return a file older than the read.
 */
export class ReadBatches {
  readonly #parts: Parts;
  /** For each path, the batch that further reads may join. */
  readonly #open = new Map<string, CallId[]>();

  constructor(parts: Parts) {
    this.#parts = parts;
  }

  add(call: CallId, path: string): void {
    const { scheduler } = this.#parts;
    const batch = this.#open.get(path);
    if (batch) {
      batch.push(call);
      return;
    }
    const calls = [call];
    this.#open.set(path, calls);
    scheduler.spawn(this.#read(path, calls), (outcome) => {
      if (this.#open.get(path) === calls) this.close(path);
      calls.forEach((each, index) => {
        if ('error' in outcome) scheduler.reject(each, outcome.error);
        // Each caller gets a buffer of its own, which it is free to change.
        else scheduler.resolve(each, 'read', index === 0 ? outcome.value : outcome.value?.slice());
      });
    });
  }

  /**
   * Makes later reads of `path` start a new batch. Every change calls this. Otherwise, in the sequence read, write, read,
   * the second read would join the first in front of the write, and return the old content.
   */
  close(path: string): void {
    this.#open.delete(path);
  }

  *#read(path: string, calls: CallId[]): Procedure<Uint8Array | undefined> {
    yield* this.#parts.loaded.wait();
    return yield* this.#parts.catalogStore.fileLocks.take(path, this.#readLocked(path, calls));
  }

  *#readLocked(path: string, calls: CallId[]): Procedure<Uint8Array | undefined> {
    if (this.#open.get(path) === calls) this.close(path);
    const soleCall = calls.length === 1 ? calls[0] : undefined;
    return (yield* this.#parts.scheduler.serving(soleCall, readFile(this.#parts, path))).data;
  }
}
