import type { Clock } from '../../core/adapters.js';

/** Puts an end to waiting for others, even if they ignore their signal. It serves one wait at a time. */
export class Watch {
  readonly #clock: Clock;
  readonly #silence: () => unknown;
  readonly #controller = new AbortController();
  #interrupt: ((error: unknown) => void) | undefined;

  /** `silence` makes the error for a wait that runs out. */
  constructor(clock: Clock, silence: () => unknown) {
    this.#clock = clock;
    this.#silence = silence;
  }

  get signal(): AbortSignal {
    return this.#controller.signal;
  }

  stop(error: unknown): void {
    this.#interrupt?.(error);
    this.#controller.abort(error);
  }

  async wait<T>(start: () => T | PromiseLike<T>, limitMs?: number): Promise<T> {
    this.signal.throwIfAborted();
    const cancel = limitMs === undefined ? undefined : this.#clock.setTimer(limitMs, () => this.stop(this.#silence()));
    try {
      return await new Promise<T>((resolve, reject) => {
        this.#interrupt = reject;
        Promise.resolve(start()).then(resolve, reject);
      });
    } finally {
      cancel?.();
    }
  }
}

/** The watches of one node, so that closing it ends them all. */
export class Watches {
  readonly #clock: Clock;
  readonly #active = new Set<Watch>();
  #closed: { error: unknown } | undefined;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  async during<T>(silence: () => unknown, work: (watch: Watch) => Promise<T>): Promise<T> {
    if (this.#closed) throw this.#closed.error;
    const watch = new Watch(this.#clock, silence);
    this.#active.add(watch);
    try {
      return await work(watch);
    } finally {
      this.#active.delete(watch);
    }
  }

  close(error: unknown): void {
    this.#closed = { error };
    for (const watch of this.#active) watch.stop(error);
  }
}
