interface Storage<T> {
  run<R>(store: T, work: () => R): R;
  getStore(): T | undefined;
  disable(): void;
}

const runtime = (globalThis as { process?: { getBuiltinModule?(id: string): unknown } }).process;
const hooks = runtime?.getBuiltinModule?.('node:async_hooks') as
  | { AsyncLocalStorage: new <T>() => Storage<T> }
  | undefined;

/** All instances share one storage, since up to Node 22 each storage that is in use adds to the cost of every promise. */
const storage = hooks && new hooks.AsyncLocalStorage<ReadonlyMap<object, unknown>>();
let runningInAll = 0;

/**
 * Tells a call which of the application's functions it was made from, such as a loader or a lock's work.
 *
 * The storage is switched off whenever no such function is running. Without async context, as in a browser, it knows only
 * until the first `await`.
 */
export class Ambient<T> {
  #direct: T | undefined;
  #running = 0;

  /** May be that of a function which has ended, if a timer or a socket that it made is calling. */
  get current(): T | undefined {
    return this.#running === 0 ? undefined : ((storage?.getStore()?.get(this) as T | undefined) ?? this.#direct);
  }

  /** Runs `work` with `value` as the current one. Call `leave` when what it has started is over. */
  enter<R>(value: T, work: () => R): R {
    this.#running++;
    runningInAll++;
    if (storage) return storage.run(new Map(storage.getStore()).set(this, value), work);
    const outer = this.#direct;
    this.#direct = value;
    try {
      return work();
    } finally {
      this.#direct = outer;
    }
  }

  leave(): void {
    this.#running--;
    if (--runningInAll === 0) storage?.disable();
  }
}
