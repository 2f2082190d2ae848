import { Latch } from './locks.js';
import type { Procedure, Scheduler } from './scheduler.js';

/** Makes calls wait until the store has been read. If that fails, they fail with it, and the next call tries again. */
export class Loading {
  readonly #scheduler: Scheduler;
  readonly #load: () => Procedure;
  #latch: Latch;
  #failed = false;

  constructor(scheduler: Scheduler, load: () => Procedure) {
    this.#scheduler = scheduler;
    this.#load = load;
    this.#latch = new Latch(scheduler);
  }

  start(): void {
    this.#scheduler.spawn(this.#load(), (outcome) => {
      this.#failed = 'error' in outcome;
      this.#latch.open(outcome);
    });
  }

  *wait(): Procedure {
    if (this.#failed) {
      this.#failed = false;
      this.#latch = new Latch(this.#scheduler);
      this.start();
    }
    yield* this.#latch.wait();
  }

  /** Returns when the attempt under way ends, however it does, or after `limitMs`. */
  waitAtMost(limitMs: number): Procedure {
    return this.#latch.waitAtMost(limitMs);
  }
}
