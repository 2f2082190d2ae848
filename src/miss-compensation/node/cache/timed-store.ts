import type { Clock } from '../../../core/adapters.js';
import { cancelStream } from '../../../core/bytes.js';
import { CoveyError, show } from '../../../core/errors.js';
import type { Store } from '../../../core/storage.js';
import { onAbort, Watchdog } from '../../../runtime/timeout.js';

/** A store gets at least this long, however short the timeouts for the network are. A busy disk can take seconds. */
const MIN_LIMIT_MS = 10_000;
/** A write is also given the time that it would take at this rate: about 1 MB/s. */
const SLOWEST_BYTES_PER_MS = 1000;
/** For how many keys a change that timed out is watched for. Beyond it, the oldest is given up. */
const MAX_LATE_KEYS = 1024;

type Change = (signal?: AbortSignal) => Promise<void>;

/** The changes to one key that have timed out and may still take effect. */
interface Late {
  count: number;
  /** The last change that was asked for. Undefined for a stream, which cannot be repeated. */
  latest: Change | undefined;
}

/** Puts a limit on every wait for a store. What runs out rejects with UNAVAILABLE. */
export class TimedStore implements Store {
  /** How many waits have run out. */
  silences = 0;
  readonly #store: Store;
  readonly #clock: Clock;
  readonly #limitMs: number;
  readonly #late = new Map<string, Late>();

  constructor(store: Store, clock: Clock, timeoutMs: number) {
    this.#store = store;
    this.#clock = clock;
    this.#limitMs = Math.max(timeoutMs, MIN_LIMIT_MS);
  }

  write(key: string, content: Parameters<Store['write']>[1]): Promise<void> {
    if (content instanceof Uint8Array) {
      const write: Change = (signal) => this.#store.write(key, content, { signal });
      return this.#change(key, write, write, this.#limitMs + content.length / SLOWEST_BYTES_PER_MS);
    }
    // The time in which the store waits for content is not held against it.
    const progress: Progress = { bytes: 0, fedAt: this.#clock.now() };
    const heardAt = (): number => (progress.fedAt ?? this.#clock.now()) + progress.bytes / SLOWEST_BYTES_PER_MS;
    const write: Change = (signal) => this.#store.write(key, tracked(content, progress, this.#clock), { signal });
    return this.#change(key, write, undefined, this.#limitMs, heardAt);
  }

  delete(key: string): Promise<void> {
    const erase: Change = () => this.#store.delete(key);
    return this.#change(key, erase, erase, this.#limitMs);
  }

  async read(key: string): ReturnType<Store['read']> {
    const watchdog = this.#watchdog(key);
    const reading = this.#store.read(key);
    // A body that comes too late may hold a file open.
    const unfollow = onAbort(watchdog.signal, () => {
      void reading.then((late) => late && cancelStream(late.body[Symbol.asyncIterator]())).catch(() => undefined);
    });
    const blob = await watchdog.wait(() => reading).finally(unfollow);
    return blob && { size: blob.size, body: timed(blob.body, watchdog) };
  }

  list(...[prefix, options]: Parameters<Store['list']>): ReturnType<Store['list']> {
    const watchdog = this.#watchdog(prefix);
    return timed(this.#store.list(prefix, { ...options, signal: watchdog.signal }), watchdog);
  }

  /** Ends the repair of late changes. */
  close(): void {
    this.#late.clear();
  }

  async #change(
    key: string,
    change: Change,
    again: Change | undefined,
    limitMs: number,
    heardAt?: () => number,
  ): Promise<void> {
    const late = this.#late.get(key);
    if (late) late.latest = again;
    const watchdog = this.#watchdog(key);
    const work = change(watchdog.signal);
    try {
      await watchdog.wait(() => work, limitMs, heardAt);
    } finally {
      if (watchdog.timedOut) this.#watch(key, work, again);
    }
  }

  /**
   * Suppose that the write of a record times out, the next write of it is acknowledged, and then the first takes effect
   * after all. The store would hold the older record. So when a late change ends, the latest is made again.
   */
  #watch(key: string, work: Promise<void>, change: Change | undefined): void {
    const late = this.#late.get(key) ?? { count: 0, latest: change };
    const [oldest = key] = this.#late.keys();
    if (this.#late.set(key, late).size > MAX_LATE_KEYS) this.#late.delete(oldest);
    late.count++;
    const ended = (): void => {
      const { latest } = late;
      if (this.#late.get(key) !== late) return;
      if (latest && latest !== change) this.#watch(key, latest(), latest);
      if (--late.count === 0) this.#late.delete(key);
    };
    work.then(ended, ended);
  }

  #watchdog(key: string): Watchdog {
    const timeout = (): CoveyError => {
      this.silences++;
      return new CoveyError('UNAVAILABLE', `the store has not answered for ${this.#limitMs} ms about ${show(key)}.`);
    };
    return new Watchdog({ clock: this.#clock, limitMs: this.#limitMs, timeout });
  }
}

/** `fedAt` is when the store was last given content. It is undefined while the store waits for more. */
interface Progress {
  bytes: number;
  fedAt: number | undefined;
}

async function* tracked(
  content: Iterable<Uint8Array> | AsyncIterable<Uint8Array>,
  progress: Progress,
  clock: Clock,
): AsyncGenerator<Uint8Array> {
  try {
    progress.fedAt = undefined;
    for await (const chunk of content) {
      progress.bytes += chunk.length;
      progress.fedAt = clock.now();
      yield chunk;
      progress.fedAt = undefined;
    }
  } finally {
    progress.fedAt = clock.now();
  }
}

async function* timed<T>(items: AsyncIterable<T>, watchdog: Watchdog): AsyncGenerator<T> {
  const iterator = items[Symbol.asyncIterator]();
  try {
    for (;;) {
      const next = await watchdog.wait(() => iterator.next());
      if (next.done) return;
      yield next.value;
    }
  } finally {
    cancelStream(iterator);
  }
}
