import { Fifo } from '../../../core/fifo.js';
import { type Outcome, type Procedure, type Scheduler, suspend, WOKEN } from './scheduler.js';

type Wake = (outcome: Outcome) => void;

/** Something that happens once, and that procedures can wait for. */
export class Latch {
  readonly #scheduler: Scheduler;
  readonly #waiting = new Set<Wake>();
  #outcome: Outcome | undefined;

  constructor(scheduler: Scheduler) {
    this.#scheduler = scheduler;
  }

  get isOpen(): boolean {
    return this.#outcome !== undefined;
  }

  open(outcome = WOKEN): void {
    this.#outcome ??= outcome;
    for (const wake of this.#waiting) wake(outcome);
    this.#waiting.clear();
  }

  /** Waits until the latch opens. If it was opened with an error, throws that. */
  *wait(): Procedure {
    if (!this.#outcome) yield* suspend((wake) => this.#waiting.add(wake));
    else if ('error' in this.#outcome) throw this.#outcome.error;
  }

  /** Returns when it opens, however it does, or after `limitMs`. */
  *waitAtMost(limitMs: number): Procedure {
    if (this.#outcome) return;
    yield* suspend((wake) => {
      const end = (): void => {
        cancel();
        this.#waiting.delete(end);
        wake(WOKEN);
      };
      const cancel = this.#scheduler.after(limitMs, end);
      this.#waiting.add(end);
    });
  }
}

/**
 * A lock for each key, given first come first served. With a `width` above 1, that many procedures may hold it at once.
 */
export class KeyedMutex {
  readonly #width: number;
  readonly #keys = new Map<string, { running: number; waiting: Fifo<Wake> }>();

  constructor(width = 1) {
    this.#width = width;
  }

  isBusy(key: string): boolean {
    return this.#keys.has(key);
  }

  /** Runs `procedure` only if that needs no wait. Someone who holds one lock may use this for another. */
  *takeIfFree(key: string, procedure: Procedure): Procedure {
    if (!this.isBusy(key)) yield* this.take(key, procedure);
  }

  *take<T>(key: string, procedure: Procedure<T>): Procedure<T> {
    const lock = this.#keys.get(key) ?? { running: 0, waiting: new Fifo<Wake>() };
    this.#keys.set(key, lock);
    if (lock.running < this.#width) lock.running++;
    else yield* suspend((wake) => lock.waiting.push(wake));
    try {
      return yield* procedure;
    } finally {
      const next = lock.waiting.shift();
      if (next) next(WOKEN);
      else if (--lock.running === 0) this.#keys.delete(key);
    }
  }
}

/** Background work of which one run is under way at most. Requests that come during a run share the next. */
export class CoalescedTask {
  readonly #scheduler: Scheduler;
  readonly #work: () => Procedure;
  readonly #quiet: boolean;
  #current: Latch | undefined;
  #next: Latch | undefined;

  /** A failure goes to those who wait for the run, and unless `quiet`, also into an `error` output. */
  constructor(scheduler: Scheduler, work: () => Procedure, { quiet = false } = {}) {
    this.#quiet = quiet;
    this.#scheduler = scheduler;
    this.#work = work;
  }

  get isRunning(): boolean {
    return this.#current !== undefined;
  }

  /** Returns a latch that opens at the end of a run that starts no earlier than now. */
  request(): Latch {
    if (!this.#current) return this.#start(new Latch(this.#scheduler));
    this.#next ??= new Latch(this.#scheduler);
    return this.#next;
  }

  /** Returns a latch that opens at the end of the run under way, or if there is none, of a new one. */
  join(): Latch {
    return this.#current ?? this.request();
  }

  #start(latch: Latch): Latch {
    this.#current = latch;
    this.#scheduler.spawn(this.#work(), (outcome) => {
      const next = this.#next;
      this.#current = this.#next = undefined;
      if (!this.#quiet) this.#scheduler.report(outcome);
      latch.open(outcome);
      if (next) this.#start(next);
    });
    return latch;
  }
}

/** Lets procedures run side by side while their sizes fit in a budget, first come first served. One always may. */
export class Budget {
  /** The sum of the sizes of the procedures that are running. */
  used = 0;
  readonly #limit: number;
  readonly #waiting: { readonly size: number; readonly wake: Wake }[] = [];

  constructor(limit: number) {
    this.#limit = limit;
  }

  *take<T>(size: number, procedure: Procedure<T>): Procedure<T> {
    if (this.#waiting.length === 0 && this.#fits(size)) this.used += size;
    else yield* suspend((wake) => this.#waiting.push({ size, wake }));
    try {
      return yield* procedure;
    } finally {
      this.used -= size;
      for (let [next] = this.#waiting; next && this.#fits(next.size); [next] = this.#waiting) {
        this.used += next.size;
        this.#waiting.shift()?.wake(WOKEN);
      }
    }
  }

  #fits(size: number): boolean {
    return this.used === 0 || this.used + size <= this.#limit;
  }
}
