import type { Cancel, Clock } from '../core/adapters.js';

/** Puts an end to waiting for others, even if they ignore their signal. It serves one wait at a time. */
export class Watchdog {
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

  /** With `heardAt`, the limit runs from the other side's latest sign of life, if that is later than the start. */
  async wait<T>(start: () => T | PromiseLike<T>, limitMs?: number, heardAt?: () => number): Promise<T> {
    this.signal.throwIfAborted();
    let cancel: Cancel | undefined;
    if (limitMs !== undefined) {
      const expire = (): void => {
        const leftMs = heardAt ? heardAt() + limitMs - this.#clock.now() : 0;
        if (leftMs >= 1) cancel = this.#clock.setTimer(leftMs, expire);
        else this.stop(this.#silence());
      };
      cancel = this.#clock.setTimer(limitMs, expire);
    }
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
export class Watchdogs {
  readonly #clock: Clock;
  readonly #active = new Set<Watchdog>();
  #closed: { error: unknown } | undefined;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  async during<T>(silence: () => unknown, work: (watch: Watchdog) => Promise<T>): Promise<T> {
    if (this.#closed) throw this.#closed.error;
    const watch = new Watchdog(this.#clock, silence);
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
