import type { Cancel } from './adapters.js';
import { DeadlineQueue } from './deadline-queue.js';

/** Actions that a machine has put off. They run only inside its `step`, so no clock is involved. */
export class Timers {
  readonly #queue = new DeadlineQueue<() => void>();

  get deadline(): number | undefined {
    return this.#queue.next;
  }

  set(at: number, action: () => void): Cancel {
    // A key of its own, since one action may be set more than once.
    const timer = (): void => action();
    this.#queue.set(timer, at);
    return () => this.#queue.delete(timer);
  }

  runDue(now: number): void {
    for (const timer of this.#queue.due(now)) timer();
  }
}
