import type { Clock } from '../../core/adapters.js';
import { cancelStream } from '../../core/bytes.js';
import { CoveyError } from '../../core/errors.js';
import type { ByteRange, Store, StoreListOptions } from '../../core/storage.js';
import { ContextQueue } from '../../runtime/context-queue.js';
import { Watchdog } from '../../runtime/timeout.js';
import { STORE_CONCURRENCY, storeTimeMs } from '../limits.js';

/** From an operation that ran out of time until one that succeeds, the limit is only this share of `timeoutMs`. */
const STUCK_SHARE = 1 / 16;

type Change = (signal?: AbortSignal) => Promise<void>;

/**
 * A store whose every wait has a limit, and which runs only so many operations at a time.
 *
 * A change that ran out of time may still take effect, even after a later change of the same key. So when it does end,
 * the latest change of that key is made once more.
 */
export class TimedStore implements Store {
  readonly #store: Store;
  readonly #clock: Clock;
  readonly #timeoutMs: number;
  readonly #queue = new ContextQueue(STORE_CONCURRENCY);
  /** By key: how many changes were given up on and have not ended, and the latest change since. */
  readonly #overdue = new Map<string, { count: number; latest: Change }>();
  /** Until when the store has shown, or may be assumed, to be working. What waits in the queue is timed from this. */
  #workingAt = Number.NEGATIVE_INFINITY;
  #stuck = false;

  constructor(store: Store, clock: Clock, timeoutMs: number) {
    this.#store = store;
    this.#clock = clock;
    this.#timeoutMs = timeoutMs;
  }

  write(key: string, content: Uint8Array | readonly Uint8Array[]): Promise<void> {
    const bytes = content instanceof Uint8Array ? content.length : content.reduce((sum, { length }) => sum + length, 0);
    return this.#change(key, bytes, (signal) => this.#store.write(key, content, { signal }));
  }

  delete(key: string): Promise<void> {
    return this.#change(key, 0, () => this.#store.delete(key));
  }

  async read(key: string, range?: ByteRange): ReturnType<Store['read']> {
    const watchdog = this.#watchdog();
    const open = async (): ReturnType<Store['read']> => {
      const blob = await this.#store.read(key, range);
      if (watchdog.timedOut) cancelStream(blob && iteratorOf(blob.body));
      return blob;
    };
    const blob = await this.#inTurn(watchdog, 0, open);
    return blob && { size: blob.size, body: this.#timed(iteratorOf(blob.body)) };
  }

  list(prefix: string, options?: StoreListOptions): AsyncIterable<{ key: string; size: number }> {
    return this.#timed(iteratorOf(this.#store.list(prefix, options)));
  }

  async #change(key: string, bytes: number, change: Change): Promise<void> {
    const watchdog = this.#watchdog();
    let running: Promise<void> | undefined;
    try {
      await this.#inTurn(watchdog, bytes, () => {
        const overdue = this.#overdue.get(key);
        if (overdue) overdue.latest = change;
        running = Promise.resolve(change(watchdog.signal));
        return running;
      });
    } catch (error) {
      if (watchdog.timedOut) this.#giveUp(key, change, running);
      throw error;
    }
  }

  #giveUp(key: string, change: Change, running: Promise<void> | undefined): void {
    const overdue = this.#overdue.get(key) ?? { count: 0, latest: change };
    overdue.latest = change;
    if (!running) return;
    overdue.count++;
    this.#overdue.set(key, overdue);
    const onEnded = (): void => {
      this.#stuck = false;
      if (--overdue.count > 0) return;
      this.#overdue.delete(key);
      if (overdue.latest !== change || !isAlone) this.#change(key, 0, overdue.latest).catch(() => undefined);
    };
    const isAlone = overdue.count === 1;
    running.then(onEnded, onEnded);
  }

  /** Runs an operation when the queue has room. While others make progress, waiting for that has no limit. */
  #inTurn<T>(watchdog: Watchdog, bytes: number, operation: () => Promise<T>): Promise<T> {
    let dueFrom: number | undefined;
    const run = async (): Promise<T> => {
      dueFrom = this.#clock.now() + storeTimeMs(bytes);
      this.#workingAt = Math.max(this.#workingAt, this.#stuck || watchdog.timedOut ? this.#workingAt : dueFrom);
      const result = await watchdog.wait(operation, Number.POSITIVE_INFINITY);
      this.#onAnswer();
      return result;
    };
    return this.#wait(
      watchdog,
      () => this.#queue.add(run),
      () => dueFrom ?? this.#workingAt,
    );
  }

  /**
   * Waits for the limit, from now or from `heardAt` if that is later, and then a little more. Suppose the process was
   * paused: its timer then fires before it has seen the store's answer, which may long be there.
   */
  #wait<T>(watchdog: Watchdog, start: () => T | Promise<T>, heardAt?: () => number): Promise<T> {
    const shortMs = this.#timeoutMs * STUCK_SHARE;
    const limitMs = this.#stuck ? shortMs : this.#timeoutMs;
    let lastChanceUntil: number | undefined;
    return watchdog.wait(start, limitMs, () => {
      const now = this.#clock.now();
      const from = heardAt?.() ?? Number.NEGATIVE_INFINITY;
      lastChanceUntil = from + limitMs >= now + 1 ? undefined : (lastChanceUntil ?? now + shortMs);
      return lastChanceUntil === undefined ? from : lastChanceUntil - limitMs;
    });
  }

  async *#timed<T>(items: AsyncIterator<T> | Iterator<T>): AsyncGenerator<T> {
    const watchdog = this.#watchdog();
    try {
      for (;;) {
        const next = await this.#wait(watchdog, () => items.next());
        if (next.done) return;
        yield next.value;
      }
    } finally {
      cancelStream(items);
    }
  }

  #onAnswer(): void {
    this.#stuck = false;
    this.#workingAt = Math.max(this.#workingAt, this.#clock.now());
  }

  #watchdog(): Watchdog {
    const timeout = (): CoveyError => {
      this.#stuck = true;
      return new CoveyError('UNAVAILABLE', `the store does not answer within timeoutMs (${this.#timeoutMs}).`);
    };
    return new Watchdog({ clock: this.#clock, timeout });
  }
}

/** Whatever `for await` would take. */
function iteratorOf<T>(items: AsyncIterable<T> | Iterable<T>): AsyncIterator<T> | Iterator<T> {
  return Symbol.asyncIterator in items ? items[Symbol.asyncIterator]() : items[Symbol.iterator]();
}
