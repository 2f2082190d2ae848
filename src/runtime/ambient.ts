interface Storage<T> {
  run<R>(store: T, work: () => R): R;
  getStore(): T | undefined;
  disable(): void;
}

const runtime = (globalThis as { process?: { getBuiltinModule?(id: string): unknown } }).process;
const hooks = runtime?.getBuiltinModule?.('node:async_hooks') as
  | { AsyncLocalStorage: new <T>() => Storage<T> }
  | undefined;

/**
 * Tells a call which of the application's functions it was made from, such as a loader or a lock's work.
 *
 * Up to Node 22, an `AsyncLocalStorage` that is in use slows every promise of the process. So this one is switched off
 * whenever no such function is running. Without async context, as in a browser, it knows only until the first `await`.
 */
export class Ambient<T> {
  readonly #storage = hooks && new hooks.AsyncLocalStorage<T>();
  #direct: T | undefined;
  #running = 0;

  /** May be that of a function which has ended, if a timer or a socket that it made is calling. */
  get current(): T | undefined {
    return this.#running === 0 ? undefined : (this.#storage?.getStore() ?? this.#direct);
  }

  /** Runs `work` with `value` as the current one. Call `leave` when what it has started is over. */
  enter<R>(value: T, work: () => R): R {
    this.#running++;
    if (this.#storage) return this.#storage.run(value, work);
    const outer = this.#direct;
    this.#direct = value;
    try {
      return work();
    } finally {
      this.#direct = outer;
    }
  }

  leave(): void {
    if (--this.#running === 0) this.#storage?.disable();
  }
}
