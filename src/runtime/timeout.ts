// Every way of waiting for something that may never answer: a store, an origin, an engine, or the application's code.
import type { Cancel, Clock } from '../core/adapters.js';
import { systemClock } from './system-clock.js';

const followers = new WeakMap<AbortSignal, { readonly listeners: Set<() => void>; notify(): void }>();
const NOTHING_TO_CANCEL: Cancel = () => undefined;

/**
 * Calls `listener` when `signal` aborts, unless it already has. All listeners of one signal share one event listener,
 * because Node reports more than ten as a leak, and one signal may be given to thousands of calls.
 */
export function onAbort(signal: AbortSignal | undefined, listener: () => void): Cancel {
  if (!signal) return NOTHING_TO_CANCEL;
  let following = followers.get(signal);
  if (!following) {
    const listeners = new Set<() => void>();
    following = { listeners, notify: () => listeners.forEach((each) => void each()) };
    followers.set(signal, following);
    signal.addEventListener('abort', following.notify);
  }
  const { listeners, notify } = following;
  // A function of its own, since one listener may be added more than once.
  const own = (): void => listener();
  listeners.add(own);
  return () => {
    if (!listeners.delete(own) || listeners.size > 0) return;
    followers.delete(signal);
    signal.removeEventListener('abort', notify);
  };
}

export interface WatchdogOptions {
  /** Default: `systemClock`. */
  readonly clock?: Clock;
  /** How long each wait may take. Default: no limit. */
  readonly limitMs?: number;
  /** Makes the error for a wait that runs out. */
  timeout?(): unknown;
  /** The caller's signal. When it aborts, the watchdog stops with its reason. */
  readonly signal?: AbortSignal | undefined;
  /** Lets the process exit while a wait is being timed. */
  readonly background?: boolean;
}

/** Puts an end to waiting for others, even if they ignore its `signal`. Once stopped, it stays so. */
export class Watchdog {
  /** Whether it stopped because a wait ran out. */
  timedOut = false;
  readonly #options: WatchdogOptions;
  readonly #controller = new AbortController();
  readonly #interrupts = new Set<(error: unknown) => void>();
  readonly #unfollow: Cancel;
  readonly #onRelease: (() => void) | undefined;

  constructor(options: WatchdogOptions, onRelease?: () => void) {
    const { signal } = options;
    this.#options = options;
    this.#onRelease = onRelease;
    this.#unfollow = onAbort(signal, () => this.stop(signal?.reason));
    if (signal?.aborted) this.#controller.abort(signal.reason);
  }

  /** Aborts when the watchdog stops. Give it to the work that is waited for. */
  get signal(): AbortSignal {
    return this.#controller.signal;
  }

  /** Rejects every wait, now and later, with `error`. */
  stop(error: unknown): void {
    this.release();
    for (const interrupt of this.#interrupts) interrupt(error);
    this.#controller.abort(error);
  }

  /** Lets go of the caller's signal when the work is over, without aborting anything. */
  release(): void {
    this.#unfollow();
    this.#onRelease?.();
  }

  /** With `heardAt`, the limit runs from the other side's latest sign of life, if that is later than the start. */
  async wait<T>(start: () => T | PromiseLike<T>, limitMs = this.#options.limitMs, heardAt?: () => number): Promise<T> {
    this.signal.throwIfAborted();
    const cancel = limitMs === undefined || limitMs === Infinity ? undefined : this.#time(limitMs, heardAt);
    let interrupt: (error: unknown) => void = NOTHING_TO_CANCEL;
    try {
      return await new Promise<T>((resolve, reject) => {
        interrupt = reject;
        this.#interrupts.add(reject);
        Promise.resolve(start()).then(resolve, reject);
      });
    } finally {
      this.#interrupts.delete(interrupt);
      cancel?.();
    }
  }

  #time(limitMs: number, heardAt: (() => number) | undefined): Cancel {
    const { clock = systemClock, background, timeout } = this.#options;
    const expire = (): void => {
      const leftMs = heardAt ? heardAt() + limitMs - clock.now() : 0;
      if (leftMs >= 1) cancel = clock.setTimer(leftMs, expire, { background });
      else {
        this.timedOut = true;
        this.stop(timeout?.());
      }
    };
    let cancel = clock.setTimer(limitMs, expire, { background });
    return () => cancel();
  }
}

/** The watchdogs of one node or one read, so that ending it stops them all. */
export class Watchdogs {
  readonly #clock: Clock;
  readonly #active = new Set<Watchdog>();
  #closed: { error: unknown } | undefined;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** The watchdog counts as active until it is stopped or released. After `close`, it starts out stopped. */
  open(options: Omit<WatchdogOptions, 'clock'>): Watchdog {
    const watchdog: Watchdog = new Watchdog({ ...options, clock: this.#clock }, () => this.#active.delete(watchdog));
    this.#active.add(watchdog);
    if (this.#closed) watchdog.stop(this.#closed.error);
    return watchdog;
  }

  async during<T>(options: Omit<WatchdogOptions, 'clock'>, work: (watchdog: Watchdog) => Promise<T>): Promise<T> {
    const watchdog = this.open(options);
    try {
      watchdog.signal.throwIfAborted();
      return await work(watchdog);
    } finally {
      watchdog.release();
    }
  }

  close(error: unknown): void {
    this.#closed = { error };
    for (const watchdog of this.#active) watchdog.stop(error);
  }
}

/** Runs `work`, and rejects as soon as the caller gives up or the time runs out, whether or not `work` notices. */
export async function within<T>(
  options: WatchdogOptions,
  work: (signal: AbortSignal) => T | PromiseLike<T>,
): Promise<T> {
  const watchdog = new Watchdog(options);
  try {
    return await watchdog.wait(() => work(watchdog.signal));
  } finally {
    watchdog.release();
  }
}

/** Stops waiting for `work`, which others may share, when `signal` aborts. */
export function unlessAborted<T>(work: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  // If the signal has already aborted, nothing else would observe a failure of the work.
  work.catch(() => undefined);
  return signal ? within({ signal }, () => work) : work;
}

/** Waits until `work` settles, either way, but no longer than `limitMs`. */
export async function atMost(limitMs: number, work: Promise<unknown>, clock?: Clock): Promise<void> {
  await within({ clock, limitMs }, () => work).catch(() => undefined);
}
